package report

import (
	"fmt"

	"github.com/txcache/txcache/bench/internal/measure"
)

// nearCap is the share of a cap that counts as reaching it.
const nearCap = 0.8

// A Target is a ratio and the bound that its median should keep to.
type Target struct {
	What  string
	Ratio measure.Sample
	// One of these is set.
	AtLeast, AtMost, Above float64
	// Cap, if known, is the most that the ratio could be if reads took no time.
	Cap measure.Sample
}

// Verdict says whether the target was met.
func (t Target) Verdict() string {
	switch x := t.Ratio.Median(); {
	case t.AtLeast > 0 && x >= t.AtLeast, t.AtMost > 0 && x <= t.AtMost, t.Above > 0 && x > t.Above:
		return "met"
	case t.Cap == nil || t.Cap.Median() >= t.AtLeast:
		return "**missed**"
	case x >= nearCap*t.Cap.Median():
		return "**missed**, but within 20% of the cap"
	default:
		return "**missed**, and not within 20% of the cap"
	}
}

func (t Target) bound() string {
	switch {
	case t.AtLeast > 0:
		return fmt.Sprintf("at least %gx", t.AtLeast)
	case t.AtMost > 0:
		return fmt.Sprintf("at most %gx", t.AtMost)
	default:
		return fmt.Sprintf("above %gx", t.Above)
	}
}

// Targets returns the table of the targets.
func Targets(targets []Target) Table {
	table := Table{{"What", "Measured", "Target", "Cap from writes", "Result"}}
	for _, t := range targets {
		limit := ""
		if t.Cap != nil {
			limit = Ratio(t.Cap.Median())
		}
		table.Add(t.What, Spread(t.Ratio, Ratio), t.bound(), limit, t.Verdict())
	}
	return table
}
