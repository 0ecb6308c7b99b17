package sqltext

import "testing"

func TestEssence(t *testing.T) {
	const text = "SELECT v FROM a WHERE s = 'x y'"
	for other, same := range map[string]bool{
		"SELECT v\n\tFROM a /* a /* nested */ comment */ WHERE s='x y' -- end": true,
		"SELECT v FROM a WHERE s = 'x  y'":                                     false,
		"SELECT v FROM a WHERE s = 'x /* */y'":                                 false,
		"SELECT vFROM a WHERE s = 'x y'":                                       false,
		"/*+ SeqScan(a) */ " + text:                                            false,
		text + " /* unterminated":                                              false,
	} {
		if got := string(Essence(other)) == string(Essence(text)); got != same {
			t.Errorf("%q: same is %t", other, got)
		}
	}
}

func TestRedact(t *testing.T) {
	for text, want := range map[string]string{
		"SELECT count(*), a.v::int FROM a /* secret */\n WHERE s IN ('secret', $x$secret$x$, 42, B'1') AND n = $1": "SELECT count(*), a.v::int FROM a WHERE s IN (?, ?, ?, ?) AND n = $1",
		"SELECT 'secret": "SELECT …",
		"SELECT a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w, x, y, z": "SELECT a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v …",
	} {
		if got := Redact(text, 71); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestBind(t *testing.T) {
	if got, want := Bind(`SELECT "$1", '$2', $2::int, $1`, []string{"'a'", "'$1'"}), `SELECT "$1" , '$2' , '$1' :: int , 'a' `; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
