package pgserver

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	embedded "github.com/fergusstrange/embedded-postgres"
)

const (
	// CacheEnv names the variable that says where downloaded servers are kept.
	CacheEnv = "TXCACHE_CACHE_DIR"
	// MirrorEnv names the variable that holds the URL of a Maven repository to
	// download from, in place of the central one.
	MirrorEnv = "TXCACHE_PG_MIRROR"

	fetchedVersion = embedded.V18
)

// CacheDir returns the directory in which downloaded servers are kept. Root's
// is outside its home, which the user that runs the server cannot read.
func CacheDir() (string, error) {
	if dir := os.Getenv(CacheEnv); dir != "" {
		return filepath.Abs(dir)
	}
	if os.Geteuid() == 0 {
		return "/var/cache/txcache", nil
	}
	dir, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("txcache: nowhere to keep a download (set %s): %w", CacheEnv, err)
	}
	return filepath.Join(dir, "txcache"), nil
}

// Fetch returns the bin directory of a PostgreSQL in CacheDir, downloading it
// the first time. It tells progress, if not nil, before it does.
func Fetch(ctx context.Context, progress func(string)) (string, error) {
	cache, err := CacheDir()
	if err != nil {
		return "", err
	}
	home := filepath.Join(cache, "postgresql-"+string(fetchedVersion))
	bin := filepath.Join(home, "bin")
	if _, err := majorVersion(bin); err == nil {
		return bin, nil
	}
	if progress != nil {
		progress(fmt.Sprintf("No PostgreSQL is installed: downloading %s into %s, once", fetchedVersion, cache))
	}
	if err := download(ctx, home); err != nil {
		return "", fmt.Errorf("%w; the download failed too: %w", ErrNotInstalled, err)
	}
	return bin, nil
}

// download unpacks a server beside home and then renames it, so that other
// processes see all of it or none.
func download(ctx context.Context, home string) error {
	if err := os.MkdirAll(filepath.Dir(home), 0o755); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(home), "download-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	unpacked := filepath.Join(work, "postgresql")

	// The library can only download as the first step of starting a server,
	// which it cannot do as root or tie to this process's life. An encoding that
	// initdb rejects stops it after that step.
	config := embedded.DefaultConfig().Version(fetchedVersion).Encoding("none").Port(0).Logger(io.Discard).
		CachePath(work).BinariesPath(unpacked).RuntimePath(filepath.Join(work, "run"))
	if mirror := os.Getenv(MirrorEnv); mirror != "" {
		config = config.BinaryRepositoryURL(mirror)
	}
	done := make(chan error, 1)
	go func() { done <- embedded.NewDatabase(config).Start() }()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case err = <-done:
	}
	if _, missing := os.Stat(unpacked); missing != nil {
		return err
	}
	if _, err := majorVersion(filepath.Join(unpacked, "bin")); err != nil {
		return err
	}
	if err := os.Rename(unpacked, home); err != nil {
		if _, unusable := majorVersion(filepath.Join(home, "bin")); unusable != nil {
			return err
		} // else another process got there first
	}
	return nil
}
