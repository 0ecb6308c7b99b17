package protocol

import (
	"math"
	"slices"

	"github.com/txcache/txcache/internal/cache/tag"
	"github.com/txcache/txcache/interval"
)

// maxTags is the most that an entry keeps. Past it, keys collapse to table tags.
const maxTags = 2048

// always is the validity of having read nothing.
var always = interval.Interval{End: math.MaxUint64, StillValid: true}

// reads is what one or more results depend on.
type reads struct {
	valid    interval.Interval
	tags     []tag.Tag // they matter only while valid is still valid
	settings []string  // sorted
}

func (r *reads) none() bool { return r.valid == always }

func (r *reads) add(more *reads) {
	if r.valid = r.valid.Intersect(more.valid); !r.valid.StillValid {
		r.tags = nil
	} else if r.tags = append(r.tags, more.tags...); len(r.tags) > 4*maxTags {
		r.tags = tag.Compact(r.tags, maxTags)
	}
	r.settings = union(r.settings, more.settings)
}

// union merges two sorted sets, and changes neither.
func union(a, b []string) []string {
	if len(b) == 0 || slices.Equal(a, b) {
		return a
	}
	all := slices.Concat(a, b)
	slices.Sort(all)
	return slices.Compact(all)
}
