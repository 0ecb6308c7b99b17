package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	_ "github.com/txcache/txcache/cluster" // txcache_redis
)

// nodeEnv, if set, makes this program a node: a process that runs one contestant for
// another. It reads a nodeSpec and then nodeOrders, and answers each with a nodeReport.
const nodeEnv = "TXCACHE_BENCH_NODE"

type (
	nodeSpec struct {
		Entrant, DSN string
		Data         float64
		Clients      int
	}
	nodeOrder struct {
		For  time.Duration
		Seed uint64
	}
	nodeReport struct {
		Interactions, Calls, Runs, Hits, SharedHits uint64
		Rate                                        float64
	}
)

func (r *nodeReport) add(other nodeReport) {
	r.Interactions, r.Rate = r.Interactions+other.Interactions, r.Rate+other.Rate
	r.Calls, r.Runs = r.Calls+other.Calls, r.Runs+other.Runs
	r.Hits, r.SharedHits = r.Hits+other.Hits, r.SharedHits+other.SharedHits
}

func (r nodeReport) hitRate() float64 { return 1 - float64(r.Runs)/float64(max(r.Calls, 1)) }

// serveNode is a node's whole life, which ends with its input.
func serveNode(ctx context.Context, stdin io.Reader, stdout io.Writer) (err error) {
	in, out := json.NewDecoder(stdin), json.NewEncoder(stdout)
	var spec nodeSpec
	if err := in.Decode(&spec); err != nil {
		return err
	}
	b := &bench{options: options{time: 1, data: spec.Data, clients: spec.Clients}}
	defer func() { err = errors.Join(err, b.close()) }()
	c, err := b.enter(ctx, b.entrant(spec.Entrant), spec.DSN, "")
	if err != nil {
		return err
	}
	for answer := (nodeReport{}); ; {
		var order nodeOrder
		if err := errors.Join(out.Encode(answer), in.Decode(&order)); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		r, err := c.play(ctx, order.For, b.crowd(c, writeShare, order.Seed))
		if err != nil {
			return err
		}
		answer = nodeReport{r.Latency.Count(), r.Calls, r.Runs, r.after.Hits - r.before.Hits, r.after.SharedHits - r.before.SharedHits, r.Rate()}
	}
}

// A node is the parent's end of one.
type node struct {
	orders  *json.Encoder
	reports *json.Decoder
}

// startNode returns once the process has opened its sql.DB.
func (b *bench) startNode(ctx context.Context, spec nodeSpec) (*node, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, program)
	cmd.Env, cmd.Stderr = append(os.Environ(), nodeEnv+"=1"), b.stderr
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	b.onClose(func() error { return errors.Join(stdin.Close(), cmd.Wait()) })
	n := &node{json.NewEncoder(stdin), json.NewDecoder(stdout)}
	if err := n.orders.Encode(spec); err != nil {
		return nil, err
	}
	return n, failure(n.report())
}

func (n *node) report() (r nodeReport, err error) {
	if err := n.reports.Decode(&r); err != nil {
		return r, fmt.Errorf("a node ended, and said why on standard error: %w", err)
	}
	return r, nil
}

// playNodes has the nodes play at once, each with requests of its own.
func (b *bench) playNodes(d time.Duration, nodes ...*node) (reports []nodeReport, err error) {
	for _, n := range nodes {
		if err := n.orders.Encode(nodeOrder{d, b.seed()}); err != nil {
			return nil, err
		}
	}
	for _, n := range nodes {
		r, err := n.report()
		if err != nil {
			return nil, err
		}
		reports = append(reports, r)
	}
	return reports, nil
}

func total(reports []nodeReport) (sum nodeReport) {
	for _, r := range reports {
		sum.add(r)
	}
	return sum
}
