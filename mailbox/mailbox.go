// Package mailbox passes typed messages between processes on one machine, much
// as a channel does between goroutines.
//
// One process calls [Create], and so owns the mailbox and receives from it.
// Others [Open] it by name, or [Inherit] it from their parent, and send. [Call]
// and [Serve] add replies, [Mailbox.Accept] takes a message on loan so that it
// survives its receiver, and [Register] addresses processes by name instead.
//
// A message arrives whole, once, and in its sender's order. A call that returns
// an error had no effect, unless it says otherwise. Any process may be killed at
// any moment: no other is wedged, and those who wait on it are told. Every handle
// is safe for concurrent use.
//
// A message is one msgpack value, so handles on one mailbox may differ in T. Only
// the exported fields of a struct are sent. A value that would otherwise lose
// something on the way is refused with fs.ErrInvalid.
package mailbox

import (
	"context"
	"fmt"
	"io/fs"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/queue"
)

// A Mailbox is one handle on a queue of messages.
type Mailbox[T any] struct{ q *queue.Queue }

// Create makes a mailbox that holds up to capacity messages, and makes the caller
// its owner. Only owners receive. The mailbox and its queued messages end with
// the last owner, and no handle ever moves on to a later mailbox of the name.
//
// A name in use gives fs.ErrExist; that of a dead owner is free. The name ""
// makes a mailbox that only children can reach. With [Persistent], a mailbox that
// exists with the same settings is opened.
func Create[T any](name string, capacity int, opts ...Option) (*Mailbox[T], error) {
	return attach[T]("create", name, func() (*control.Handle, error) { return create(name, capacity, configure(opts)) })
}

func create(name string, capacity int, c config) (*control.Handle, error) {
	s, err := c.settings(capacity)
	if err == nil && (name != "" || !s.Has(control.Owned)) {
		err = names.Check(name)
	}
	if err != nil {
		return nil, err
	}
	bell, err := control.Join(c.dir, c.perm)
	if err != nil {
		return nil, err
	}
	defer bell.Leave()
	if s.Has(control.Owned) {
		return control.Create(bell, name, s, queue.Format)
	}
	h, err := control.OpenOrCreate(bell, name, s, queue.Format)
	if err != nil {
		return nil, err
	}
	if s.Perm = h.Perm; h.Settings != s {
		defer h.Close()
		if h.Has(control.Owned) {
			return nil, fmt.Errorf("%w: %w: it is not persistent", fs.ErrExist, ErrMismatch)
		}
		return nil, errs.Because(ErrMismatch, "it has capacity %d, MaxSize %d, MaxBytes %d and Overwrite %t",
			h.Count, h.MaxSize, h.MaxBytes, h.Has(control.Overwrite))
	}
	return h, nil
}

// Open returns a handle that can send to the named mailbox, and receive if the
// mailbox is persistent. It waits until the mailbox exists or ctx ends.
func Open[T any](ctx context.Context, name string, opts ...Option) (*Mailbox[T], error) {
	return open[T](name, opts, func(root names.Root, try func() error) error { return root.Await(ctx, name, try) })
}

// TryOpen is [Open], but gives fs.ErrNotExist rather than wait.
func TryOpen[T any](name string, opts ...Option) (*Mailbox[T], error) {
	return open[T](name, opts, func(_ names.Root, try func() error) error { return try() })
}

func open[T any](name string, opts []Option, attempt func(names.Root, func() error) error) (*Mailbox[T], error) {
	return attach[T]("open", name, func() (h *control.Handle, err error) {
		if err := names.Check(name); err != nil {
			return nil, err
		}
		c := configure(opts)
		bell, err := control.Join(c.dir, c.perm)
		if err != nil {
			return nil, err
		}
		defer bell.Leave()
		err = attempt(bell.Root, func() (err error) {
			h, err = control.Open(bell, name, control.Mailbox)
			return err
		})
		return h, err
	})
}

// Inherit returns the mailbox that the parent passed to [link.Start] under key,
// with the right that it was given. It gives fs.ErrNotExist if there is none, or
// the key was inherited already.
func Inherit[T any](key string) (*Mailbox[T], error) {
	return attach[T]("inherit", key, func() (*control.Handle, error) { return control.Inherit(key, control.Mailbox) })
}

func attach[T any](op, name string, get func() (*control.Handle, error)) (*Mailbox[T], error) {
	if err := codec.CheckType[T](); err != nil {
		return nil, errs.Op(op, name, err)
	}
	h, err := get()
	if err != nil {
		return nil, errs.Op(op, name, err)
	}
	q, err := queue.New(h)
	if err != nil {
		return nil, errs.Op(op, name, err)
	}
	return &Mailbox[T]{q}, nil
}

// Remove ends the named mailbox, even one that is in use or damaged, and deletes
// its messages. Its handles give [ErrGone] from then on.
func Remove(name string, opts ...Option) error {
	return errs.Op("remove", name, control.Remove(configure(opts).dir, name, func(h *control.Handle) error {
		if h.Kind != control.Mailbox {
			return errs.Because(ErrMismatch, "it is a %s, not a mailbox", h.Kind)
		}
		return h.End()
	}))
}

// Seal ends sending for good, like closing a channel. Any handle may call it.
// Sends, waiting ones too, then give [ErrSealed]. Receivers get what is queued,
// and then io.EOF. Sealing again does nothing.
func (m *Mailbox[T]) Seal() error { return errs.Op("seal", m.q.Name, m.q.Seal()) }

// Stats describe a mailbox at one moment. Sent is Received + Dropped + Len.
type Stats struct {
	Len, Capacity int
	// A message on loan counts as received until it returns. Dropped counts those
	// that were overwritten or damaged, and calls cancelled while queued.
	Sent, Received, Dropped uint64
	// The lane that each message took, counted when it was sent.
	ViaPipe, ViaSpool uint64
}

// Stats describes the mailbox. It never waits.
func (m *Mailbox[T]) Stats() (Stats, error) {
	s, err := m.q.Stats()
	if err != nil {
		return Stats{}, errs.Op("stats", m.q.Name, err)
	}
	return Stats{
		Len: s.Len, Capacity: int(m.q.Count),
		Sent: s.Sent, Received: s.Received, Dropped: s.Dropped,
		ViaPipe: s.ViaPipe, ViaSpool: s.Sent - s.ViaPipe,
	}, nil
}

// Close releases this handle. Its waiting calls give fs.ErrClosed, its open loans
// return, and if it was the last owner the mailbox ends. Close never waits for
// another process, and closing again does nothing.
func (m *Mailbox[T]) Close() error {
	m.q.Close()
	return nil
}
