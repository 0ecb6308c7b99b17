package shell

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// errDiscard means that the user has given up on the statement being typed.
var errDiscard = errors.New("discarded")

// A source gives lines of input, each with its line break, and then io.EOF.
type source interface {
	readLine(prompt string) (string, error)
}

// A script is input that nobody is typing.
type script struct{ *bufio.Reader }

// newScript reads UTF-8, or the encoding that a byte-order mark names.
func newScript(r io.Reader) script {
	return script{bufio.NewReader(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))}
}

func (s script) readLine(string) (string, error) {
	line, err := s.ReadString('\n')
	if errors.Is(err, io.EOF) && line != "" {
		return line + "\n", nil
	}
	return line, err
}

// Terminal returns in as a file if it is a terminal.
func Terminal(in io.Reader) (*os.File, bool) {
	f, ok := in.(*os.File)
	return f, ok && term.IsTerminal(int(f.Fd()))
}

// An editor reads from a terminal, with line editing and history.
type editor struct {
	fd       int
	out      io.Writer
	saved    *term.State
	keys     *keyboard
	terminal *term.Terminal
}

func newEditor(in *os.File, out io.Writer) (*editor, error) {
	e := &editor{fd: int(in.Fd()), out: out, keys: &keyboard{in: bufio.NewReader(in)}}
	e.terminal = term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{e.keys, out}, "")
	var err error
	e.saved, err = term.GetState(e.fd)
	return e, err
}

// readLine keeps the terminal raw only while it reads, so that Ctrl-C during a
// statement is a signal.
func (e *editor) readLine(prompt string) (string, error) {
	if _, err := term.MakeRaw(e.fd); err != nil {
		return "", err
	}
	defer e.restore()
	if width, height, err := term.GetSize(e.fd); err == nil && width > 0 {
		_ = e.terminal.SetSize(width, height) // it fails only as the next write will
	}
	e.terminal.SetPrompt(prompt)
	line, err := e.terminal.ReadLine()
	if errors.Is(err, io.EOF) {
		fmt.Fprint(e.out, "\r\n") // leave the prompt's line
	}
	if e.keys.discarded {
		e.keys.discarded = false
		return "", errDiscard
	}
	return line + "\n", err
}

func (e *editor) restore() { _ = term.Restore(e.fd, e.saved) }

// A keyboard rewrites the keys that term.Terminal would mishandle.
type keyboard struct {
	in        *bufio.Reader
	discarded bool // Ctrl-C ended the current line
}

// Read gives one key at a time, so that Ctrl-C is tied to the line that it ends.
func (k *keyboard) Read(p []byte) (int, error) {
	const ctrlC, clearAndEnter = 3, "\x05\x15\r"
	switch c, err := k.in.ReadByte(); {
	case err != nil:
		return 0, err
	case c == ctrlC: // it would end the input
		k.discarded = true
		return copy(p, clearAndEnter), nil
	case c == '\t': // it would be dropped, joining the words of pasted SQL
		return copy(p, " "), nil
	default:
		return copy(p, []byte{c}), nil
	}
}
