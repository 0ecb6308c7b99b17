package shell

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func split(input string) (found []string) {
	var s splitter
	var all []statement
	for line := range strings.Lines(input) {
		all = append(all, s.add(line)...)
	}
	for _, st := range append(all, s.finish()...) {
		found = append(found, fmt.Sprintf("%d %s", st.line, st.text))
	}
	return found
}

func TestSplit(t *testing.T) {
	const atomic = "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END"
	for input, want := range map[string][]string{
		"":                              nil,
		" ;; -- a;\n/* b; */":           nil,
		"a; b;\n\n-- c\nd\n e ":         {"1 a", "1 b", "4 d\n e"},
		"a ';''\n;'; b":                 {"1 a ';''\n;'", "2 b"},
		`a '\'; b E'\';'; c ";"`:        {`1 a '\'`, `1 b E'\';'`, `1 c ";"`},
		`date'\'; b`:                    {`1 date'\'`, "1 b"},
		"a $$;\n$$ $é$ $$; $é$; b":      {"1 a $$;\n$$ $é$ $$; $é$", "2 b"},
		"a$$; b $1; c":                  {"1 a$$", "1 b $1", "1 c"},
		"/* /* ;\n */ ; */ a /* ; */;b": {"2 a /* ; */", "2 b"},
		"a (b; c); d); e":               {"1 a (b; c)", "1 d)", "1 e"},
		"a -- x\r; b":                   {"1 a -- x", "1 b"},
		"BEGIN; a; END; b":              {"1 BEGIN", "1 a", "1 END", "1 b"},
		atomic + "; b":                  {"1 " + atomic, "1 b"},
		"a;\n'open; b":                  {"1 a", "2 'open; b"},
		"a;\n/* open; b":                {"1 a", "2 /* open; b"},
	} {
		if diff := cmp.Diff(want, split(input)); diff != "" {
			t.Errorf("%q (-want +got):\n%s", input, diff)
		}
	}
}

// FuzzSplit checks that statements are pieces of the input, in order.
func FuzzSplit(f *testing.F) {
	f.Add("a ';' $x$;$x$; /* ; */ b E'\\'';\n-- c\n(d;")
	f.Fuzz(func(t *testing.T, input string) {
		rest := input
		for _, numbered := range split(input) {
			_, text, _ := strings.Cut(numbered, " ")
			var found bool
			if _, rest, found = strings.Cut(rest, text); !found || text == "" {
				t.Fatalf("%q is not the next piece of %q", text, input)
			}
		}
	})
}
