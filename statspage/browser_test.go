package statspage

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/txcache/txcache/internal/testkit/pgtest"
)

// A browser is one tab of a headless Chromium, driven by the DevTools protocol over pipes.
type browser struct {
	t        *testing.T
	commands *os.File
	answers  *bufio.Reader
	session  string
	sent     int
	loads    int // of pages, so far
}

func openBrowser(t *testing.T) *browser {
	path, err := exec.LookPath(cmp.Or(os.Getenv("TXCACHE_BROWSER"), "chromium"))
	if err != nil {
		t.Fatalf("%v; install Chromium, or set TXCACHE_BROWSER to it or to Chrome", err)
	}
	profile, err := os.MkdirTemp("", "txcache-browser")
	must(t, err)
	cmd := exec.Command(path, "--headless", "--remote-debugging-pipe", "--user-data-dir="+profile,
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // or it does not start
	}
	theirCommands, commands, err := os.Pipe()
	must(t, err)
	answers, theirAnswers, err := os.Pipe()
	must(t, err)
	var log pgtest.Buffer
	cmd.ExtraFiles, cmd.Stderr, cmd.WaitDelay = []*os.File{theirCommands, theirAnswers}, &log, 5*time.Second
	must(t, cmd.Start())
	theirCommands.Close()
	theirAnswers.Close()
	t.Cleanup(func() {
		commands.Close() // which tells it to leave
		defer time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		if err := cmd.Wait(); t.Failed() {
			t.Logf("the browser ended with %v, and said:\n%s", err, &log)
		}
		answers.Close()
		os.RemoveAll(profile)
	})
	must(t, answers.SetReadDeadline(time.Now().Add(2*time.Minute)))

	b := &browser{t: t, commands: commands, answers: bufio.NewReader(answers)}
	tab := call[struct{ TargetID string }](b, "Target.createTarget", `{"url":"about:blank"}`)
	b.session = call[struct{ SessionID string }](b, "Target.attachToTarget", `{"flatten":true,"targetId":"`+tab.TargetID+`"}`).SessionID
	// The blank page's own load must not be counted.
	pgtest.Eventually(t, "the tab to open", func() bool { return eval[string](b, "document.readyState") == "complete" })
	call[struct{}](b, "Page.enable", "{}")
	return b
}

type message struct {
	ID        int             `json:"id"`
	SessionID string          `json:"sessionId,omitempty"`
	Method    string          `json:"method"`
	Params    json.RawMessage `json:"params"`
	Result    json.RawMessage `json:"result,omitempty"`
	Error     json.RawMessage `json:"error,omitempty"`
}

func (b *browser) receive() (m message) {
	b.t.Helper()
	data, err := b.answers.ReadBytes(0)
	must(b.t, err)
	must(b.t, json.Unmarshal(data[:len(data)-1], &m))
	if m.Method == "Page.loadEventFired" {
		b.loads++
	}
	return m
}

func call[R any](b *browser, method, params string) (result R) {
	b.t.Helper()
	b.sent++
	data, err := json.Marshal(message{ID: b.sent, SessionID: b.session, Method: method, Params: []byte(params)})
	must(b.t, err)
	_, err = b.commands.Write(append(data, 0))
	must(b.t, err)
	m := b.receive()
	for m.ID != b.sent {
		m = b.receive()
	}
	if m.Error != nil {
		b.t.Fatalf("%s: %s", method, m.Error)
	}
	must(b.t, json.Unmarshal(m.Result, &result))
	return result
}

// eval returns the value of a JavaScript expression, or of the promise that it makes.
func eval[V any](b *browser, expression string) V {
	b.t.Helper()
	got := call[struct {
		Result           struct{ Value V }
		ExceptionDetails json.RawMessage
	}](b, "Runtime.evaluate", `{"returnByValue":true,"awaitPromise":true,"expression":`+strconv.Quote(expression)+`}`)
	if got.ExceptionDetails != nil {
		b.t.Fatalf("%s: %s", expression, got.ExceptionDetails)
	}
	return got.Result.Value
}

// load runs an expression that leads to another page, and waits for that.
func (b *browser) load(expression string) {
	b.t.Helper()
	loads := b.loads
	eval[bool](b, "void setTimeout(() => "+expression+")")
	for b.loads == loads {
		b.receive()
	}
}

func (b *browser) open(url string) { b.load(fmt.Sprintf("location.assign(%q)", url)) }

func (b *browser) click(link string) {
	b.load(fmt.Sprintf("[...document.links].find(a => a.textContent == %q).click()", link))
}

// texts returns the text of each element that selector finds.
func (b *browser) texts(selector string) []string {
	b.t.Helper()
	return eval[[]string](b, fmt.Sprintf("[...document.querySelectorAll(%q)].map(e => e.textContent)", selector))
}
