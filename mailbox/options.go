package mailbox

import (
	"io/fs"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/queue"
)

// Capacities with a meaning of their own.
const (
	// Rendezvous holds nothing: a send succeeds only when a receive takes it.
	Rendezvous = queue.Rendezvous
	// Unbounded never makes a send wait for a receiver.
	Unbounded = queue.Unbounded
)

const defaultMaxBytes = 4 << 30

// An Option changes a default. All but Dir take effect only when the mailbox is
// made; whoever opens it later gets the settings that it has.
type Option func(*config)

type config struct {
	dir      string
	perm     fs.FileMode
	maxSize  int
	maxBytes int64
	flags    control.Flags
}

// Dir sets the directory of names. The default is $PIPEPOST_DIR, or else
// /tmp/pipepost-<uid>.
func Dir(path string) Option { return func(c *config) { c.dir = path } }

// Perm sets who may use the mailbox, whatever the umask. The default is 0600.
// Using it needs both read and write permission.
func Perm(mode fs.FileMode) Option { return func(c *config) { c.perm = mode } }

// MaxSize sets the largest message or reply, from 1 byte to 1 GiB. The default
// is 64 MiB. A string or []byte counts by its length, and any other value by
// the length of its encoding.
func MaxSize(bytes int) Option { return func(c *config) { c.maxSize = bytes } }

// MaxBytes sets how many bytes of messages may be queued. A send past it gives
// [ErrQuota] and does not wait. The default is 4 GiB.
func MaxBytes(bytes int64) Option { return func(c *config) { c.maxBytes = bytes } }

// SharedMemory sends every message through shared memory, and uses pipes only to
// wake. While nobody sleeps, it makes no system call.
func SharedMemory() Option { return func(c *config) { c.flags &^= control.HasPipe } }

// Persistent makes a mailbox that has no owner. It keeps its messages with no
// process attached, until [Remove], and whoever opens it may receive.
func Persistent() Option { return func(c *config) { c.flags &^= control.HasPipe | control.Owned } }

// Overwrite makes a send to a full mailbox drop the oldest message, and count it
// in [Stats], rather than wait. The capacity must be 1 or more.
func Overwrite() Option { return func(c *config) { c.flags |= control.Overwrite } }

func configure(opts []Option) config {
	c := config{
		perm:     names.Private,
		maxSize:  codec.DefaultMaxSize,
		maxBytes: defaultMaxBytes,
		flags:    control.Owned | control.HasData | control.HasPipe,
	}
	for _, opt := range opts {
		opt(&c)
	}
	return c
}

func (c config) settings(capacity int) (control.Settings, error) {
	s := control.Settings{
		Kind:     control.Mailbox,
		Flags:    c.flags,
		Count:    int64(capacity),
		MaxSize:  int64(c.maxSize),
		MaxBytes: c.maxBytes,
		Perm:     c.perm,
	}
	switch {
	case capacity < Unbounded:
		return s, errs.Invalid("capacity is %d, and must be 0 or more, or Unbounded", capacity)
	case capacity < 1 && s.Has(control.Overwrite):
		return s, errs.Invalid("Overwrite needs a capacity of 1 or more")
	case c.maxBytes < 1:
		return s, errs.Invalid("MaxBytes is %d, and must be 1 or more", c.maxBytes)
	}
	return s, codec.CheckMaxSize(c.maxSize)
}
