package readset

import (
	"slices"

	"github.com/txcache/txcache/internal/encoding/sqltext"
)

// constantOf is like valueOf, for a value that the statement and its arguments settle.
func (k *keyer) constantOf(t term, c class) (value, bool) {
	v, ok := k.valueOf(t, c, nil)
	return v, ok && v.isConstant()
}

// arithmeticOf reads the sum or difference of two constant integers.
func (k *keyer) arithmeticOf(ts sqltext.Tokens) (value, bool) {
	for symbol, op := range map[string]operation{"+": plus, "-": minus} {
		if sides := ts.Split(symbol); len(sides) == 2 && !k.redefines(symbol) {
			return k.derive(op, intClass, readTerm(sides[0], nil), readTerm(sides[1], nil))
		}
	}
	return value{}, false
}

func (k *keyer) derive(op operation, c class, terms ...term) (value, bool) {
	v := value{operation: op, class: c}
	for _, t := range terms {
		operand, ok := k.constantOf(t, c)
		if !ok {
			return value{}, false
		}
		v.operands = append(v.operands, operand)
	}
	return v, true
}

// redefines reports whether one of the operators may be a user's, on types that give keys.
func (k *keyer) redefines(operators ...string) bool {
	keyed := func(oid uint32) bool { return k.classOf(oid) != noClass || slices.Contains(anyTypes, oid) }
	return slices.ContainsFunc(k.database.Operators, func(o operator) bool {
		return slices.Contains(operators, o.Name) && keyed(o.Left) && keyed(o.Right)
	})
}

// A bound is the least or greatest value that a column may have, or with a gap the one next to that.
type bound struct {
	column string
	class  class
	upper  bool
	gap    int
	value  value
}

// inward returns the step from b's value to the first that b allows.
func (b bound) inward() int {
	if b.upper {
		return -b.gap
	}
	return b.gap
}

// boundsOn returns the constant bounds that p gives the columns of s that accept allows.
func (k *keyer) boundsOn(s *scan, p predicate, accept func(*column) bool) (bounds []bound) {
	if k.redefines("<", "<=", ">", ">=") {
		return nil
	}
	for _, o := range p.orderings {
		for i, sides := range [][2]term{{o.greater, o.less}, {o.less, o.greater}} {
			target, col, class := k.columnOf(sides[0])
			if target != s || !class.form().Ordered() || !accept(col) {
				continue
			}
			if v, ok := k.constantOf(sides[1], class); ok {
				bounds = append(bounds, bound{col.Name, class, i == 1, o.gap, v})
			}
		}
	}
	// A time may have a range but no key of its values.
	for _, cmp := range p.comparisons {
		if target, col, class := k.columnOf(cmp.left); target == s && class.isTime() && accept(col) && len(cmp.right) == 1 && !cmp.right[0].array {
			if v, ok := k.constantOf(cmp.right[0], class); ok {
				bounds = append(bounds, bound{col.Name, class, false, 0, v}, bound{col.Name, class, true, 0, v})
			}
		}
	}
	return bounds
}

// rangesOf returns an equality for each pair of bounds that closes a range of integers,
// and a ranged one for each column.
func rangesOf(bounds []bound) (ranges []equality) {
	for _, low := range bounds {
		for _, high := range bounds {
			if !low.upper && high.upper && low.column == high.column && low.class == intClass && len(ranges) < maxCovers {
				v := value{operation: between, class: intClass, operands: []value{shifted(low.value, low.inward()), shifted(high.value, high.inward())}}
				ranges = append(ranges, equality{column: low.column, class: intClass, values: []value{v}})
			}
		}
	}
	for _, b := range bounds {
		i := slices.IndexFunc(ranges, func(e equality) bool { return e.ranged && e.column == b.column })
		if i < 0 {
			i, ranges = len(ranges), append(ranges, equality{b.column, b.class, []value{{operation: buckets, class: b.class}}, true})
		}
		all := &ranges[i].values[0]
		all.operands = append(all.operands, b.limit())
	}
	return ranges
}

// guardOf returns guards, one of which passes wherever p holds, if p tests the arguments.
func (k *keyer) guardOf(p predicate) []value {
	for c := boolClass; c <= numericClass; c++ {
		if c == textClass && k.looseText {
			continue
		}
		for _, t := range p.nulls {
			for _, t.array = range []bool{false, true} {
				if v, ok := k.derive(ifNull, c, t); ok {
					return []value{v}
				}
			}
		}
		for _, cmp := range p.comparisons {
			if guards := k.equalGuards(cmp, c); guards != nil {
				return guards
			}
		}
	}
	for _, o := range p.orderings {
		if v, ok := k.derive(ifLess, intClass, o.less, o.greater); ok && !k.redefines("<", "<=", ">", ">=") {
			v.operands[1] = shifted(v.operands[1], 1-o.gap)
			return []value{v}
		}
	}
	return nil
}

func (k *keyer) equalGuards(cmp comparison, c class) (guards []value) {
	for _, t := range cmp.right {
		v, ok := k.derive(ifEqual, c, cmp.left, t)
		if !ok {
			return nil
		}
		guards = append(guards, v)
	}
	return guards
}

// guarded returns c, holding only where all of guards fail.
func (c condition) guarded(guards []value) (out condition) {
	for _, e := range c.equalities {
		e.values = slices.Concat(guards, e.values)
		out.equalities = append(out.equalities, e)
	}
	out.choices = c.mapArms(func(arm condition) condition { return arm.guarded(guards) })
	return out
}

// mapArms returns the choices of c, with f applied to each arm.
func (c condition) mapArms(f func(condition) condition) (choices [][]condition) {
	for _, arms := range c.choices {
		choice := make([]condition, len(arms))
		for i, arm := range arms {
			choice[i] = f(arm)
		}
		choices = append(choices, choice)
	}
	return choices
}
