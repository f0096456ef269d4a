package rpc

import (
	"io/fs"
	"path/filepath"
	"time"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/mailbox"
)

// An Option changes a default. A [Client] needs only [Dir], since it takes the
// settings of the service that it finds.
type Option func(*config)

type config struct {
	dir         string
	perm        fs.FileMode
	maxSize     int
	limit       int
	grace       time.Duration
	taskTimeout time.Duration
}

// Dir sets the directory of names. The default is $PIPEPOST_DIR, or else
// /tmp/pipepost-<uid>, which on macOS is under /var/tmp.
func Dir(path string) Option { return func(c *config) { c.dir = path } }

// Perm sets who may call a service, or which users a pool's workers may run as,
// whatever the umask. The default is 0600.
func Perm(mode fs.FileMode) Option { return func(c *config) { c.perm = mode } }

// MaxSize sets the largest request, result or item of a service or a pool, from
// 1 byte to 1 GiB. The default is 64 MiB. A string or []byte counts by its
// length, and any other value by the length of its encoding.
func MaxSize(bytes int) Option { return func(c *config) { c.maxSize = bytes } }

// Limit sets how many calls [Service.Serve] runs at once. Further calls wait in
// the service's mailbox. The default is 256.
func Limit(calls int) Option { return func(c *config) { c.limit = calls } }

// Grace sets how long running calls may go on once a service is stopping or a
// pool is closing, and how long a worker may stay busy with a call that was given
// up. The default is 5 seconds.
func Grace(d time.Duration) Option { return func(c *config) { c.grace = d } }

// TaskTimeout gives each call and stream of a pool a deadline, counted from when
// a worker takes it. The default is 0, which means none.
func TaskTimeout(d time.Duration) Option { return func(c *config) { c.taskTimeout = d } }

func configure(opts []Option) (config, error) {
	c := config{perm: names.Private, maxSize: codec.DefaultMaxSize, limit: 256, grace: 5 * time.Second}
	for _, opt := range opts {
		opt(&c)
	}
	// The directory is fixed now, because it is used again later and by workers,
	// whose environment and working directory may differ.
	dir, _ := names.Resolve(c.dir)
	dir, err := filepath.Abs(dir)
	c.dir = dir
	switch {
	case err != nil:
		return c, err
	case c.limit < 1:
		return c, errs.Invalid("Limit is %d, and must be 1 or more", c.limit)
	case c.grace < 0:
		return c, errs.Invalid("Grace is %v, and must not be negative", c.grace)
	case c.taskTimeout < 0:
		return c, errs.Invalid("TaskTimeout is %v, and must not be negative", c.taskTimeout)
	}
	return c, codec.CheckMaxSize(c.maxSize)
}

// createInbox makes the mailbox that a server takes its calls from.
func (c config) createInbox(name string) (*rawMailbox, error) {
	m, err := mailbox.Create[raw](name, mailbox.Unbounded, mailbox.SharedMemory(), mailbox.Dir(c.dir), mailbox.Perm(c.perm),
		mailbox.MaxSize(min(c.maxSize+headerRoom, codec.LargestMaxSize)))
	return m, cause(err)
}
