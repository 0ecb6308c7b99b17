package report

import (
	"fmt"

	"github.com/txcache/txcache/bench/internal/measure"
)

// A Target is the bound that the median of a ratio should keep to. At most one field is set.
type Target struct{ AtLeast, AtMost float64 }

// Judge writes a ratio with its spread and, if there is a target, the verdict.
func (t Target) Judge(ratio measure.Sample) string {
	text := Spread(ratio, Ratio)
	if text == "" || t == (Target{}) {
		return text
	}
	met, bound := ratio.Median() >= t.AtLeast, fmt.Sprintf("≥%.3gx", t.AtLeast)
	if t.AtMost > 0 {
		met, bound = ratio.Median() <= t.AtMost, fmt.Sprintf("≤%.3gx", t.AtMost)
	}
	if met {
		return text + ", meets " + bound
	}
	return text + ", **misses** " + bound
}
