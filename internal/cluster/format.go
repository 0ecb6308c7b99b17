package cluster

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

// format is the version of all that goes through Redis. It is in every name and every
// value, so that builds with different formats go their own ways.
const format = 1

var prefix = fmt.Sprintf("txcache:%d:", format)

// A namespace names the keys and channels of one epoch and one feed. The epoch tells
// databases apart, even copies of one another. In a Cluster, all share a slot.
type namespace string

func newNamespace(epoch uint64, feed string) namespace {
	return namespace(fmt.Sprintf("%s{%016x-%s}:", prefix, epoch, feed))
}

// The keys.
func (n namespace) leader() string     { return string(n) + "leader" }
func (n namespace) history() string    { return string(n) + "history" }
func (n namespace) generation() string { return string(n) + "generation" }

// The channels.
func (n namespace) daemon() string        { return string(n) + "daemon" }
func (n namespace) everyone() string      { return string(n) + "nodes" }
func (n namespace) node(id uint64) string { return fmt.Sprintf("%snode:%016x", n, id) }

// A sealed value is
//
//	format (1) | checksum (8) | body
//
// The checksum covers the body and the name of its key or channel.
const sealBytes = 9

func seal(name string, body []byte) []byte {
	data := append(make([]byte, 0, sealBytes+len(body)), format)
	return append(binary.LittleEndian.AppendUint64(data, checksum(name, body)), body...)
}

func unseal(name string, data []byte) (body []byte, ok bool) {
	if len(data) < sealBytes || data[0] != format || binary.LittleEndian.Uint64(data[1:]) != checksum(name, data[sealBytes:]) {
		return nil, false
	}
	return data[sealBytes:], true
}

func checksum(name string, body []byte) uint64 {
	var d xxhash.Digest
	d.ResetWithSeed(xxhash.Sum64String(name))
	_, _ = d.Write(body) // never fails
	return d.Sum64()
}

// newID returns a number, not zero, that no other process has.
func newID() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.LittleEndian.Uint64(b[:]) | 1
}
