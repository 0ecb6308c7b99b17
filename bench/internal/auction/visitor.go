package auction

import (
	"context"
	"math/rand/v2"
	"strconv"

	"github.com/txcache/txcache/bench/internal/skew"
)

// A Visitor is one client. It is not safe for concurrent use.
type Visitor struct {
	site   *Site
	writes float64
	source *rand.PCG
	rand   *rand.Rand
	seed   [2]uint64

	pages, torn uint64
	_           [64]byte // keeps two visitors' counts out of one cache line
}

// Visitors returns n clients, of whose interactions the given share write. With the
// same seed they do the same things on every Site.
func (s *Site) Visitors(n int, writes float64, seed uint64) []*Visitor {
	visitors := make([]*Visitor, n)
	for i := range visitors {
		v := &Visitor{site: s, writes: writes, seed: [2]uint64{seed, uint64(i)}}
		v.source = rand.NewPCG(v.seed[0], v.seed[1])
		v.rand, visitors[i] = rand.New(v.source), v
	}
	return visitors
}

// Rewind makes the Visitor do the same things over again.
func (v *Visitor) Rewind() { v.source.Seed(v.seed[0], v.seed[1]) }

// Interact views one page or makes one write.
func (v *Visitor) Interact(ctx context.Context) error {
	if v.rand.Float64() < v.writes {
		return v.write(ctx)
	}
	p, err := v.read(ctx)
	if v.pages++; p.Torn && err == nil {
		v.torn++
	}
	return err
}

func (v *Visitor) read(ctx context.Context) (page, error) {
	s := v.site
	switch percent := v.rand.IntN(100); {
	case percent < 10:
		return serve(ctx, s, s.pages.browse, 0)
	case percent < 15:
		return serve(ctx, s, s.pages.browse, v.uniform(regions))
	case percent < 35:
		page := int(v.rand.ExpFloat64()) // most people stop at the first
		return serve(ctx, s, s.pages.search, search{Category: v.uniform(categories), Page: page})
	case percent < 45:
		return serve(ctx, s, s.pages.search, search{Category: v.uniform(categories), Region: v.uniform(regions)})
	case percent < 75:
		return serve(ctx, s, s.pages.item, v.popular(s.cfg.Size.Items))
	case percent < 87:
		return serve(ctx, s, s.pages.bids, v.popular(s.cfg.Size.Items))
	default:
		return serve(ctx, s, s.pages.user, v.popular(s.cfg.Size.Users))
	}
}

// write goes for the items and users that are most read, which is the hard case.
func (v *Visitor) write(ctx context.Context) error {
	s, size := v.site, v.site.cfg.Size
	switch percent := v.rand.IntN(100); {
	case percent < 65:
		return s.placeBid(ctx, v.popular(size.Items), v.uniform(size.Users), v.uniform(10))
	case percent < 80:
		return s.leaveComment(ctx, v.popular(size.Users), v.uniform(size.Users), v.rand.IntN(3)-1)
	case percent < 92:
		return s.sell(ctx, v.uniform(size.Users), v.uniform(categories))
	default:
		return s.register(ctx, "user"+strconv.FormatUint(v.rand.Uint64(), 36), v.uniform(regions))
	}
}

func (v *Visitor) uniform(n int) int { return 1 + v.rand.IntN(n) }

func (v *Visitor) popular(n int) int { return skew.Pick(v.rand, n) }

// Counts says what some Visitors got.
type Counts struct {
	Pages, Torn uint64
	Calls, Runs uint64 // of the functions that may be memoised, nested ones too
}

// HitRate returns the share of calls that did not have to run.
func (c Counts) HitRate() float64 { return 1 - float64(c.Runs)/float64(max(c.Calls, 1)) }

// Count returns what has happened since the last Count. It needs all the Visitors that
// were active since then, and they must be idle.
func (s *Site) Count(visitors []*Visitor) Counts {
	c := Counts{Calls: s.partCalls.Swap(0), Runs: s.runs.Swap(0)}
	for _, v := range visitors {
		c.Pages, c.Torn = c.Pages+v.pages, c.Torn+v.torn
		v.pages, v.torn = 0, 0
	}
	c.Calls += c.Pages
	return c
}
