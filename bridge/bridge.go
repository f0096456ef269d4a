// Package bridge carries mailboxes and calls between machines over NATS, so that
// a program's Send, Receive and Call stay as they are. The command
// pipepost-bridge runs each function here as a process of its own.
//
// [Export] moves a mailbox's messages into a JetStream stream, and [Import] moves
// them from there into a mailbox on another machine. A message arrives at least
// once: after a fault it can repeat, or come out of order.
//
// [Expose] offers a local service on a subject, and [Proxy] gives callers on
// another machine a mailbox that leads to it. A call runs at most once.
//
// Capacity and rendezvous are local to each side. A payload on NATS is the
// message's msgpack and nothing else, so any NATS client can take part.
//
// Each function runs until its context ends. Then it finishes what is in flight
// and returns nil. It outlasts a lost connection for as long as the connection
// keeps trying, so connect with nats.MaxReconnects(-1); once the connection is
// closed it gives nats.ErrConnectionClosed. A bad subject or [Config] gives
// fs.ErrInvalid. Any number of them can share a connection.
//
// A message that can never get across is logged and set aside, in a persistent
// mailbox named as the bridged one with ".rejected" added, which is durable if the
// bridged one is. It lies there as a
//
//	struct {
//		Subject string
//		Reason  string
//		Data    []byte // the payload as it came
//	}
package bridge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"strings"
	"time"
	"unicode"

	"github.com/nats-io/nats.go"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/mailbox"
)

// A Config holds a bridge's settings. Its zero value is ready to use.
type Config struct {
	// Dir is the directory of names, as for mailbox.Dir.
	Dir string
	// Capacity is that of a mailbox that Export or Proxy has to create, as for
	// mailbox.Create. So 0 is a rendezvous with the bridge.
	Capacity int
	// Replicas is how many servers hold a stream that Export or Import has to
	// create. The default is 1.
	Replicas int
	// Timeout is how long to wait for an answer from JetStream before trying
	// again, not counting the time that data spends on a slow link. A consumer that
	// Import creates waits as long for an acknowledgement. The default is 5 seconds,
	// and the least is 100 ms.
	Timeout time.Duration
	// CallTimeout limits a call that has no deadline of its own. The default is
	// 30 seconds.
	CallTimeout time.Duration
	// Logger is told of starts, faults, risky settings and messages set aside. The
	// default is slog.Default().
	Logger *slog.Logger
}

// A rawMailbox passes messages through without decoding them.
type rawMailbox = mailbox.Mailbox[msgpack.RawMessage]

type delivery = mailbox.Delivery[msgpack.RawMessage]

// A route joins one mailbox and one subject.
type route struct {
	Config
	nc            *nats.Conn
	name, subject string
	durable       bool // the mailbox is
}

// run calls work with a context that also ends when the connection is closed.
func run(ctx context.Context, op string, r route, work func(*route, context.Context) error) error {
	if err := r.check(); err != nil {
		return fmt.Errorf("%s %q: %w: %w", op, r.name, fs.ErrInvalid, err)
	}
	r.Timeout = cmp.Or(r.Timeout, 5*time.Second)
	r.CallTimeout = cmp.Or(r.CallTimeout, 30*time.Second)
	r.Logger = cmp.Or(r.Logger, slog.Default()).With("mailbox", r.name, "subject", r.subject)

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	closed := r.nc.StatusChanged(nats.CLOSED)
	defer r.nc.RemoveStatusListener(closed)
	go func() {
		if !r.nc.IsClosed() {
			select {
			case <-closed:
			case <-ctx.Done():
			}
		}
		cancel(nats.ErrConnectionClosed)
	}()

	err := work(&r, ctx)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = nil
	}
	switch {
	case r.nc.IsClosed():
		err = errors.Join(nats.ErrConnectionClosed, r.nc.LastError())
	case r.nc.IsConnected():
		// The last acknowledgements and replies must be out before the process exits.
		if err := r.nc.FlushTimeout(r.Timeout); err != nil {
			r.Logger.Warn("cannot flush the connection", "error", err)
		}
	}
	if err != nil {
		return fmt.Errorf("%s %q: %w", op, r.name, err)
	}
	r.Logger.Info("stopped")
	return nil
}

const (
	leastTimeout = 100 * time.Millisecond
	// maxSubject keeps well within a server's limit on a protocol line, past which
	// it closes the connection.
	maxSubject = 1024
)

func (r *route) check() error {
	switch {
	case r.nc == nil:
		return errors.New("the connection is nil")
	case r.name == "":
		return errors.New("the mailbox needs a name")
	case r.Replicas < 0 || r.Replicas > 5:
		return fmt.Errorf("a stream has 1 to 5 replicas, not %d", r.Replicas)
	case r.Timeout != 0 && r.Timeout < leastTimeout:
		return fmt.Errorf("the timeout is %v, and must be %v or more", r.Timeout, leastTimeout)
	case r.CallTimeout < 0:
		return fmt.Errorf("the call timeout is %v, and must be positive", r.CallTimeout)
	case len(r.subject) > maxSubject:
		return fmt.Errorf("the subject has %d bytes, and the limit is %d", len(r.subject), maxSubject)
	}
	unfit := func(c rune) bool { return c == '*' || c == '>' || c == ' ' || !unicode.IsPrint(c) }
	for word := range strings.SplitSeq(r.subject, ".") {
		if word == "" || strings.ContainsFunc(word, unfit) {
			return fmt.Errorf("subject %q must be words joined by dots, with no space or wildcard", r.subject)
		}
	}
	return nil
}

// takeMailbox opens the mailbox to receive from it, or creates it if it is missing.
func (r *route) takeMailbox(opts ...mailbox.Option) (*rawMailbox, error) {
	m, err := mailbox.TryOpen[msgpack.RawMessage](r.name, mailbox.Dir(r.Dir))
	if errors.Is(err, fs.ErrNotExist) {
		return mailbox.Create[msgpack.RawMessage](r.name, r.Capacity, append(opts, mailbox.Dir(r.Dir))...)
	}
	return m, err
}

// accept takes the next sound message from a mailbox that takeMailbox returned.
func (r *route) accept(ctx context.Context, m *rawMailbox, malformed func(*mailbox.DecodeError) error) (*delivery, error) {
	for {
		d, err := m.Accept(ctx)
		if err == nil {
			return d, nil
		}
		if bad, ok := errors.AsType[*mailbox.DecodeError](err); ok {
			err = malformed(bad)
		} else if errors.Is(err, mailbox.ErrCorrupt) {
			r.Logger.Error("passed over a damaged message", "error", err)
			err = nil
		} else if errors.Is(err, mailbox.ErrNotOwner) {
			err = fmt.Errorf("another process owns the mailbox; it must be persistent, or left to the bridge to create: %w", err)
		}
		if err != nil {
			return nil, err
		}
	}
}

// awaitMailbox opens the mailbox to send to it, once some program has created it.
func (r *route) awaitMailbox(ctx context.Context) (*rawMailbox, error) {
	m, err := mailbox.TryOpen[msgpack.RawMessage](r.name, mailbox.Dir(r.Dir))
	if errors.Is(err, fs.ErrNotExist) {
		r.Logger.Info("waiting for the mailbox to be created")
		return mailbox.Open[msgpack.RawMessage](ctx, r.name, mailbox.Dir(r.Dir))
	}
	return m, err
}

// sleep waits for d, or gives ctx's error.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}

// outlast returns a context that ends some time after ctx does.
func outlast(ctx context.Context, by time.Duration) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		_ = sleep(longer, by)
		cancel()
	})
	return longer, func() {
		stop()
		cancel()
	}
}
