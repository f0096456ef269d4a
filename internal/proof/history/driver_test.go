package history_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// A driver makes a call on a real object, and fills in what it returned.
type driver func(ctx context.Context, c *call) error

var errFalse = errors.New("a Try call reported false")

var outcomes = map[error]outcome{
	nil:                      done,
	errFalse:                 refused,
	mailbox.ErrFull:          refused,
	mailbox.ErrEmpty:         refused,
	context.DeadlineExceeded: cancelled,
	mailbox.ErrSealed:        sealed,
	io.EOF:                   sealed,
	sync.ErrNotHeld:          notHeld,
	fs.ErrInvalid:            invalid,
}

// perform makes the call, which may wait for so long. An error that no model
// knows becomes an outcome that none accepts.
func (d driver) perform(c call, timeout time.Duration) call {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	c.Start = now()
	err := d(ctx, &c)
	c.End = now()
	c.Outcome = outcome(fmt.Sprint(err))
	for sentinel, o := range outcomes {
		if errors.Is(err, sentinel) {
			c.Outcome = o
		}
	}
	return c
}

// now asks the kernel each time, so that times from different processes compare exactly.
func now() time.Duration {
	var ts unix.Timespec
	proctest.Check(unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts))
	return time.Duration(ts.Nano())
}

// payload returns the message with this id. The sizes suit a frame of the pipe,
// nearly fill one, need the spool, and span its segments.
func payload(id int) []byte {
	size := [...]int{4, 4, 100, 4000, 4000, 5000, 40000}[id%7]
	return bytes.Repeat(binary.BigEndian.AppendUint32(nil, uint32(id)), size/4)
}

// idOf returns the id of a payload, or -1 if it is not one.
func idOf(p []byte) int {
	if len(p) >= 4 {
		if id := int(binary.BigEndian.Uint32(p)); bytes.Equal(p, payload(id)) {
			return id
		}
	}
	return -1
}

type box = mailbox.Mailbox[[]byte]

// driveBox returns a driver for one goroutine.
func driveBox(m *box) driver {
	loans := map[int]*mailbox.Delivery[[]byte]{}
	return func(ctx context.Context, c *call) error {
		switch c.Verb {
		case send:
			if c.Try {
				return m.TrySend(payload(c.N))
			}
			return m.Send(ctx, payload(c.N))
		case receive:
			p, err := either(ctx, c, m.TryReceive, m.Receive)
			c.N = idOf(p)
			return err
		case accept:
			d, err := either(ctx, c, m.TryAccept, m.Accept)
			if err == nil {
				c.N, c.Attempt = idOf(d.Value), d.Attempt
				loans[c.N] = d
			}
			return err
		case ack:
			return loans[c.N].Ack()
		case requeue:
			return loans[c.N].Requeue()
		}
		return m.Seal()
	}
}

func either[T any](ctx context.Context, c *call, try func() (T, error), block func(context.Context) (T, error)) (T, error) {
	if c.Try {
		return try()
	}
	return block(ctx)
}

// obtain is either for calls that return no value.
func obtain(ctx context.Context, c *call, try func() (bool, error), block func(context.Context) error) error {
	ok, err := either(ctx, c, try, func(ctx context.Context) (bool, error) { return true, block(ctx) })
	if err == nil && !ok {
		return errFalse
	}
	return err
}

type locker interface {
	Lock(context.Context) error
	TryLock() (bool, error)
	Unlock() error
}

func driveMutex(m locker) driver {
	return func(ctx context.Context, c *call) error {
		if c.Verb == unlock {
			return m.Unlock()
		}
		return obtain(ctx, c, m.TryLock, m.Lock)
	}
}

func driveRWMutex(m *sync.RWMutex) driver {
	return func(ctx context.Context, c *call) error {
		switch c.Verb {
		case rlock:
			return obtain(ctx, c, m.TryRLock, m.RLock)
		case runlock:
			return m.RUnlock()
		}
		return driveMutex(m)(ctx, c)
	}
}

func driveSemaphore(s *sync.Semaphore) driver {
	return func(ctx context.Context, c *call) (err error) {
		switch c.Verb {
		case wait:
			return obtain(ctx, c, s.TryWait, s.Wait)
		case post:
			return s.Post()
		case acquire:
			return obtain(ctx, c,
				func() (bool, error) { return s.TryAcquire(c.N) },
				func(ctx context.Context) error { return s.Acquire(ctx, c.N) })
		case release:
			return s.Release(c.N)
		}
		c.N, err = s.Value()
		return err
	}
}

// A shape is one way to make a mailbox.
type shape struct {
	lane      string
	capacity  int
	overwrite bool
}

var lanes = map[string][]mailbox.Option{
	"pipe":       nil,
	"shared":     {mailbox.SharedMemory()},
	"persistent": {mailbox.Persistent()},
}

func shapes() (all []shape) {
	for lane := range lanes {
		all = append(all, shape{lane, mailbox.Rendezvous, false}, shape{lane, 1, false}, shape{lane, 3, false},
			shape{lane, mailbox.Unbounded, false}, shape{lane, 1, true}, shape{lane, 3, true})
	}
	return all
}

func (s shape) String() string {
	if s.overwrite {
		return fmt.Sprintf("%s,overwrite=%d", s.lane, s.capacity)
	}
	return fmt.Sprintf("%s,capacity=%d", s.lane, s.capacity)
}

func (s shape) create(dir string) (*box, error) {
	opts := append([]mailbox.Option{mailbox.Dir(dir)}, lanes[s.lane]...)
	if s.overwrite {
		opts = append(opts, mailbox.Overwrite())
	}
	return mailbox.Create[[]byte]("box", s.capacity, opts...)
}

func (s shape) model() boxModel { return boxModel{capacity: s.capacity, overwrite: s.overwrite} }
