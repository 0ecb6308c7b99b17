package differential

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
)

// dice make the random choices of a generator.
type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

func (d dice) chance(percent int) bool { return d.IntN(100) < percent }

func pick[T any](d dice, options ...T) T { return options[d.IntN(len(options))] }

func shuffled[T any](d dice, values []T) []T {
	out := make([]T, len(values))
	for i, j := range d.Perm(len(values)) {
		out[i] = values[j]
	}
	return out
}

// list joins the texts of values with commas.
func list[T any](values []T, text func(T) string) string {
	texts := make([]string, len(values))
	for i, v := range values {
		texts[i] = text(v)
	}
	return strings.Join(texts, ", ")
}

// A kind is a family of types that can be compared with one another.
type kind int

const (
	intKind kind = iota
	textKind
	uuidKind
	enumKind
	boolKind
	// Equal values of these kinds may print differently, so a query only returns
	// them as text. Otherwise DISTINCT or LIMIT could give either spelling.
	numericKind
	dateKind
	timeKind
	charKind
	citextKind
	jsonKind // has no equality
)

var typeNames = [...][]string{
	intKind:     {"int", "int", "bigint", "smallint", "counter"},
	textKind:    {"text", "varchar(12)"},
	uuidKind:    {"uuid"},
	enumKind:    {"mood"},
	boolKind:    {"bool"},
	numericKind: {"numeric"},
	dateKind:    {"date"},
	timeKind:    {"timestamptz"},
	charKind:    {"char(3)"},
	citextKind:  {"citext"},
	jsonKind:    {"json"},
}

const typesSQL = `CREATE EXTENSION citext; CREATE DOMAIN counter AS int CHECK (VALUE >= 0);
CREATE TYPE mood AS ENUM ('calm', 'glad', 'sad', 'NULL')`

// distinctValues is small, so that reads and writes often meet.
const distinctValues = 8

var texts = [distinctValues]string{"a", "A", "a ", "", "o'k", `b\,"`, "é值", "NULL"}

// spell returns one of the ways to write a random value of k.
func (d dice) spell(k kind) string {
	n := d.IntN(distinctValues)
	digit := strconv.Itoa(n)
	switch k {
	case intKind:
		return pick(d, "", "", "", "00", " +") + digit
	case textKind:
		return texts[n]
	case uuidKind:
		return fmt.Sprintf(pick(d, "abcdef00-0000-4000-8000-%012d", "{ABCDEF00000040008000%012d}"), n)
	case enumKind:
		return pick(d, "calm", "glad", "sad", "NULL")
	case boolKind:
		return pick(d, "t", "f", "TRUE", "no")
	case numericKind:
		return digit + pick(d, "", ".0", ".00")
	case dateKind:
		return fmt.Sprintf(pick(d, "2024-01-0%d", "2024-01-0%d 23:00-05", "Jan %d 2024"), n+1)
	case timeKind:
		return fmt.Sprintf(pick(d, "2024-01-0%d 12:00Z", "2024-01-0%d 14:00:00.0+02", "Jan %d 2024 12:00 UTC"), n+1)
	case charKind:
		return digit + pick(d, "", " ")
	case citextKind:
		return pick(d, "k", "K") + digit
	}
	return `{"n":` + pick(d, "", " ") + digit + "}"
}

func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }

// literal returns a value of k, for a place where the server infers its type.
func (d dice) literal(k kind) string {
	if k == intKind && d.chance(80) {
		return strconv.Itoa(d.IntN(distinctValues))
	}
	return quote(d.spell(k))
}

// typed returns a value of k that can stand anywhere.
func (d dice) typed(k kind) string { return d.literal(k) + "::" + typeNames[k][0] }
