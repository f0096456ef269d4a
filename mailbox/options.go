package mailbox

import (
	"cmp"
	"fmt"
	"io/fs"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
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

// An Option changes a default. All but Dir, Lossy and Replay take effect only when the
// mailbox or topic is made; whoever opens it later gets the settings that it has.
type Option func(*config)

type config struct {
	dir      string
	perm     fs.FileMode
	maxSize  int
	maxBytes int64
	flags    block.Flags
	features block.Features

	subscription subscriptionConfig
}

type subscriptionConfig struct {
	lossy, replays bool
	replay         int
}

// refuse says why the options do not suit a call that does not subscribe.
func (s subscriptionConfig) refuse() error {
	if s.lossy || s.replays {
		return errs.Invalid("Lossy and Replay are for Subscribe")
	}
	return nil
}

// Dir sets the directory of names. The default is $PIPEPOST_DIR, or else
// /tmp/pipepost-<uid>, which on macOS is under /var/tmp.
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
// wake. Passing a message needs no system call unless somebody is asleep.
func SharedMemory() Option { return func(c *config) { c.flags &^= block.HasPipe } }

// Persistent makes a mailbox that has no owner. It keeps its messages with no
// process attached, until [Remove], and whoever opens it may receive.
func Persistent() Option { return func(c *config) { c.flags &^= block.HasPipe | block.Owned } }

// Durable is [Persistent], and also survives a power cut. Send, SendBatch and Seal return
// nil only once what they did is on stable storage. Senders that wait at the same time
// share one sync, in any processes, and so do the messages of a batch.
//
// Once its message is queued, a send waits for the sync even if its context ends,
// and so does TrySend. If the disk fails then, the send gives that error, and its message
// may still arrive. A receiver may take a message that is not yet synced. After a cut, one
// that had been taken may come again, and its attempts may start afresh.
//
// The capacity cannot be [Rendezvous].
func Durable() Option {
	return func(c *config) {
		Persistent()(c)
		c.features |= block.Durable
	}
}

// ByReference makes a mailbox or topic on which [Mailbox.SendInPlace], [Mailbox.ReceiveInPlace]
// and their like copy nothing. Without it they work too, through a copy, and so they do
// with [Durable], whose messages must lie in its log. It implies [SharedMemory].
func ByReference() Option {
	return func(c *config) {
		SharedMemory()(c)
		c.features |= block.ByReference
	}
}

// Lossy makes a subscription that publishers never wait for, even if its process is
// stopped. If it falls further behind than the topic's capacity, it skips the oldest
// messages, and [Subscription.Missed] counts them. It is for Subscribe alone, on a
// bounded topic.
func Lossy() Option { return func(c *config) { c.subscription.lossy = true } }

// Replay starts a subscription with up to n of the latest messages. A topic keeps as
// many for this as its capacity. It is for Subscribe alone, on a bounded topic.
func Replay(n int) Option {
	return func(c *config) { c.subscription.replays, c.subscription.replay = true, n }
}

// Overwrite makes a send to a full mailbox drop the oldest message, and count it
// in [Stats], rather than wait. The capacity must be 1 or more.
func Overwrite() Option { return func(c *config) { c.flags |= block.Overwrite } }

func configure(opts []Option) config {
	c := config{
		perm:     names.Private,
		maxSize:  codec.DefaultMaxSize,
		maxBytes: defaultMaxBytes,
		flags:    block.Owned | block.HasData | block.HasPipe,
	}
	for _, opt := range opts {
		opt(&c)
	}
	return c
}

func (c config) settings(capacity int) (block.Settings, error) {
	s := block.Settings{
		Kind:     block.Mailbox,
		Flags:    c.flags,
		Count:    int64(capacity),
		MaxSize:  int64(c.maxSize),
		MaxBytes: c.maxBytes,
		Perm:     c.perm,
		Features: c.features,
	}
	if s.Uses(block.Durable) {
		s.Features &^= block.ByReference
	}
	switch {
	case capacity == Rendezvous && s.Uses(block.Durable):
		return s, errs.Invalid("Durable needs a capacity of 1 or more, or Unbounded, since a rendezvous stores nothing")
	case capacity < Unbounded:
		return s, errs.Invalid("capacity is %d, and must be 0 or more, or Unbounded", capacity)
	case capacity < 1 && s.Has(block.Overwrite):
		return s, errs.Invalid("Overwrite needs a capacity of 1 or more")
	case c.maxBytes < 1:
		return s, errs.Invalid("MaxBytes is %d, and must be 1 or more", c.maxBytes)
	}
	return s, cmp.Or(codec.CheckMaxSize(c.maxSize), c.subscription.refuse())
}

func describeSettings(s block.Settings) string {
	capacity := fmt.Sprint("capacity ", s.Count)
	if s.Count == Unbounded {
		capacity = "unbounded capacity"
	}
	return fmt.Sprintf("%s, MaxSize %d, MaxBytes %d, Overwrite %t, Durable %t and ByReference %t",
		capacity, s.MaxSize, s.MaxBytes, s.Has(block.Overwrite), s.Uses(block.Durable), s.Uses(block.ByReference))
}
