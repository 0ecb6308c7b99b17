package cluster

import (
	"time"

	"github.com/txcache/txcache/internal/cache/upstream"
	"github.com/txcache/txcache/internal/encoding/codec"
	"github.com/txcache/txcache/internal/postgres"
	"github.com/txcache/txcache/interval"
)

// A status is all that the daemon needs to know of a node. Each replaces the last, so
// any can be lost.
type status struct {
	Node uint64
	Seq  uint64   // greater than that of the node's earlier ones
	Held []uint64 // pins whose leases are to be renewed
	Want request
}

// A request asks for a pin that holds all that committed before it was made.
type request struct {
	Number  uint64             // never used again by this node; zero for no request
	From    interval.Timestamp // of the node's last pin in this epoch, or zero
	Hurry   bool               // it cannot wait for the periodic pin
	Bare    bool               // a tick will do, with no pin
	Doubted bool               // a pin that was taken earlier may be gone
}

// A reply tells a node that its status arrived, answers its request, or both.
type reply struct {
	Seq     uint64   // of the status
	Gone    []uint64 // those of its pins that the daemon does not have
	Number  uint64   // of the request, or zero
	Grant   *grant   // nil if the request is refused,
	Refusal string   // and then why
}

// A grant is a pin, or with no ID only a tick.
type grant struct {
	ID uint64
	upstream.Tick
	Export   postgres.Export
	Began    interval.Timestamp // the daemon never knew of earlier changes
	Landmark bool               // nodes may keep it as an anchor
	Again    time.Duration      // when to ask in order to get the next landmark
}

// A notice tells every node to read the generation again, and to say so.
type notice struct{ Node, Number uint64 }

// A letter is what a node receives. One of its fields is set.
type letter struct {
	Reply   *reply
	Notice  *notice
	Noticed uint64 // the Number of a notice from this node
}

var (
	statuses = newKind[status]()
	letters  = newKind[letter]()
	backlogs = newKind[backlog]()
)

// A kind encodes one type of message. The checksum covers the type's structure, so
// builds that disagree on it do not hear each other.
type kind[T any] struct {
	value     *codec.Value[T]
	structure string
}

func newKind[T any]() kind[T] {
	value, err := codec.NewValue[T]()
	if err != nil {
		panic(err)
	}
	fingerprint := value.Fingerprint()
	return kind[T]{value, string(fingerprint[:])}
}

// encode returns m for the key or channel name. What is too large to encode comes
// out as something that decode refuses.
func (k kind[T]) encode(name string, m *T) []byte {
	body, err := k.value.Append(nil, m)
	if err != nil {
		return nil
	}
	return seal(k.structure+name, body)
}

func (k kind[T]) decode(name, data string) (m T, ok bool) {
	body, ok := unseal(k.structure+name, []byte(data))
	ok = ok && k.value.Decode(body, &m) == nil
	return m, ok
}
