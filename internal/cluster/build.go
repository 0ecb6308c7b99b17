package cluster

import (
	"crypto/rand"
	"crypto/sha256"
	"io"
	"os"
	"runtime"
	"sync"
)

// executable is opened as the process starts, before a deployment can put another
// build at its path. It is nil if that failed.
var executable = openExecutable()

func openExecutable() *os.File {
	path := "/proc/self/exe"
	if runtime.GOOS != "linux" {
		path, _ = os.Executable()
	}
	f, _ := os.Open(path)
	return f
}

// buildDigest tells this executable from all others. If it cannot be read, that takes
// a digest that no other process has.
var buildDigest = sync.OnceValue(func() []byte {
	defer executable.Close()
	h := sha256.New()
	if _, err := io.Copy(h, executable); err != nil {
		return []byte(rand.Text())
	}
	return h.Sum(nil)
})
