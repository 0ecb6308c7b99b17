package readset

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/internal/postgres/keypart"
)

// A description collects the parts of a read set, and joins the buckets of each range.
type description struct {
	whole  []string
	ranges map[rangeLine][]keypart.Bucket
}

// A rangeLine is the text around a range.
type rangeLine struct {
	before, after string
	form          keypart.Form
}

func (d *description) add(t *tableRead, parts, values []string) {
	if t.untracked {
		d.whole = append(d.whole, t.name+": untracked")
		return
	} else if parts != nil && len(parts) == 0 {
		return // the key of no columns
	}
	key, others := keypart.KeyNamed(parts), slices.Clone(t.columns)
	line, separator := t.name, "["
	for i, p := range key {
		if p.Form == keypart.Lower {
			line += separator + "lower(" + p.Column + ")=" + strings.ToLower(values[i])
		} else if line += separator + p.Column + "="; !p.Range {
			line += values[i]
		}
		separator, others = ",", slices.DeleteFunc(others, func(name string) bool { return name == p.Column })
	}
	if t.mask == tag.AllColumns {
		others = []string{"*"}
	}
	columns := "(" + strings.Join(others, ",") + ")"
	switch last := len(key) - 1; {
	case last < 0:
		d.whole = append(d.whole, line+columns)
	case !key.IsRange():
		d.whole = append(d.whole, line+"]"+columns)
	default:
		if d.ranges == nil {
			d.ranges = map[rangeLine][]keypart.Bucket{}
		}
		around := rangeLine{line, "]" + columns, key[last].Form}
		d.ranges[around] = append(d.ranges[around], keypart.ParseBucket(values[last]))
	}
}

func (d *description) lines() []string {
	lines := d.whole
	for around, buckets := range d.ranges {
		slices.SortFunc(buckets, func(a, b keypart.Bucket) int { return cmp.Compare(a.Low, b.Low) })
		for len(buckets) > 0 {
			low, high := buckets[0].Low, buckets[0].High
			for ; len(buckets) > 0 && (buckets[0].Low <= high || buckets[0].Low-1 == high); buckets = buckets[1:] {
				high = max(high, buckets[0].High)
			}
			lines = append(lines, around.before+around.end(low)+".."+around.end(high)+around.after)
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

func (r rangeLine) end(ordinal int64) string {
	if ordinal == math.MinInt64 || ordinal == math.MaxInt64 {
		return ""
	}
	return r.form.Show(ordinal)
}
