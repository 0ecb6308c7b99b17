package readset

import (
	"slices"
	"strings"
)

// firstUserOID is the lowest OID of any object made after initdb.
const firstUserOID = 16384

// An object is what relations, functions and types have in common. Exported
// fields, here and below, are filled from the queries in sql/.
type object struct {
	OID    uint32
	Schema string
	Name   string
	Kind   string // relkind, prokind or typtype

	sources []*source // its definitions, once they are known to matter
}

func (o *object) base() *object  { return o }
func (o *object) quoted() string { return quoteName(o.Schema) + "." + quoteName(o.Name) }

type relation struct {
	object
	Temporary    bool
	Secured      bool // row security is enabled
	Filtered     bool // and applies to the current role
	Selectable   bool
	CustomIndex  bool // it has an index with an operator class that is not built in
	Stale        bool // renamed or dropped since the snapshot
	View         string
	Policies     []string
	Stored       [][2]string // see storedColumns
	Parents      []uint32
	Children     []uint32
	Unique       [][]int // column numbers
	PartitionKey []int
	Columns      []column

	named bool // a source may name it, so its view definition and policies apply
}

type column struct {
	Number     int
	Name       string
	Type       uint32
	Collation  uint32
	Virtual    bool
	Selectable bool
}

func (r *relation) column(name string) *column {
	if i := slices.IndexFunc(r.Columns, func(c column) bool { return c.Name == name }); i >= 0 {
		return &r.Columns[i]
	}
	return nil
}

// storedColumns matches, in a stored query tree, the names that a table's
// columns had when the tree was made, and the table's OID. EXPLAIN labels the
// columns of that table's partitions and children with those old names.
const storedColumns = `':colnames \(((?:[^)\\]|\\.)*)\)\} :rtekind 0 :relid (\d+)'`

// hasColumns reports whether a list that storedColumns matched is still right.
func (r *relation) hasColumns(stored string) bool {
	var now strings.Builder
	number := 1
	for _, c := range r.Columns {
		now.WriteString(strings.Repeat(`"" `, c.Number-number) + `"` + c.Name + `" `)
		number = c.Number + 1
	}
	return strings.HasPrefix(now.String(), stored+" ")
}

type function struct {
	object
	Volatility string
	Language   string
	Result     uint32
	Arguments  []uint32
	Names      []string // of the Arguments, if any has one
	Inputs     int      // how many of them are not OUT
	Library    string   // if it is compiled
	Extension  string   // that it belongs to
	TakesRow   bool     // x.f may call it
	Body       string
	Defaults   string
	Stored     [][2]string
	Parts      []uint32
	Definer    string   // the role that it runs as, if that is its owner
	Config     []string // its SET clauses, as name=value

	called bool
}

// setting returns the value that f gives to a setting while it runs.
func (f *function) setting(name string) (string, bool) {
	for _, clause := range f.Config {
		if value, ok := strings.CutPrefix(clause, name+"="); ok {
			return value, true
		}
	}
	return "", false
}

type dataType struct {
	object
	Base      uint32 // of a domain
	Element   uint32 // of an array or range
	Relation  uint32 // of a composite type
	Collation uint32
	Checks    []string
	Input     uint32 // the function that reads it
	Library   string // of that function
	Modified  bool   // a domain whose base has a modifier, as varchar(3) does
	Usable    bool   // the role may name it

	target bool // a value may be converted to it, which runs its Checks
}

// An operator is a user-defined operator or, if it has no name, cast.
type operator struct {
	Name        string
	Left, Right uint32
	Open        []uint32 // those of the two that are domains or pseudo-types
	Function    uint32
	Library     string // of that function
	Ranks       bool   // an index of an extension's kind can sort by it
	Believed    bool   // its function is immutable and compiled
}
