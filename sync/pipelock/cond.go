package pipelock

// One pipe holds the roll: a single record that lists the waiters by ticket.
// The other is the bell. A wake-up is not a byte in the bell, which a later
// waiter could take, but the removal of a ticket from the roll.
//
// Invariants:
//   - The roll is its own lock: reading takes all of it and writing puts it
//     back. No read comes in the middle of a write of at most sys.MaxRecord bytes.
//   - A waiter is on the roll before it unlocks the mutex, so no signal is lost.
//   - A waiter was signalled exactly if somebody else removed its ticket.
//   - Whoever does that rings: it empties the bell and writes one byte. Nobody
//     else reads the bell, so every handle's poller sees that edge.
//   - While a handle has waiters, one of them listens to the bell, and checks
//     the roll for them all as it starts and after each ring.
//
// A waiter that dies asleep leaves its ticket, on which one Signal is spent. A
// process that dies between reading the roll and writing it back loses it.

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/tokens"
)

const (
	condKind = "pipelock.Cond"

	// The roll is the magic and then 32-bit words: the last ticket given out,
	// and those that wait, oldest first.
	magic      = "PPC1"
	headerSize = len(magic) + 4
	rollSize   = sys.MaxRecord
	maxWaiters = (rollSize - headerSize) / 4

	// How long a waiter that gives up waits for a roll that may be lost.
	patience = time.Second
)

var errSignalled = errors.New("signalled")

type roll struct {
	last    uint32
	waiting []uint32
}

// A Cond is a condition variable for up to 16,382 waiters, or 126 on macOS and
// FreeBSD. No wake-up is lost, or stolen by a later waiter. It is a link.Handle.
//
// Each call holds the list of waiters for a moment. A process that is stopped
// in that moment delays the calls of others, and one that is killed in it
// blocks them for good.
type Cond struct {
	handle
	record [rollSize]byte // guarded by holding the roll
	edits  atomic.Uint64

	mu       sync.Mutex
	sleepers map[uint32]context.CancelCauseFunc // by ticket; guarded by mu
}

// OpenCond opens the condition variable at path. It has a second FIFO, at path
// with ".wake" added.
func OpenCond(path string) (*Cond, error) {
	list, err := tokens.Open(path, roll{}.appendTo(nil))
	if err != nil {
		return nil, errs.Op("open condition", path, err)
	}
	bellPath := path
	if path != "" {
		bellPath += ".wake"
	}
	bell, err := tokens.Open(bellPath, nil)
	if err != nil {
		list.Close()
		return nil, errs.Op("open condition", path, err)
	}
	return newCond(newHandle(condKind, path, nil, list, bell)), nil
}

// InheritCond returns the condition variable that the parent passed under key,
// or fs.ErrNotExist if there is none.
func InheritCond(key string) (*Cond, error) {
	h, _, err := inherit(condKind, key)
	if err != nil {
		return nil, errs.Op("inherit condition", key, err)
	}
	return newCond(h), nil
}

func newCond(h handle) *Cond {
	return &Cond{handle: h, sleepers: map[uint32]context.CancelCauseFunc{}}
}

func (c *Cond) list() *tokens.Pipe { return c.pipes[0] }
func (c *Cond) bell() *tokens.Pipe { return c.pipes[1] }

// Wait unlocks m, which the handle m must hold, sleeps until it is signalled,
// and locks m again. A recursive mutex is released whole and comes back at the
// same depth. Another party may lock m first, so test the condition in a loop.
//
// If the context ends or c is closed first, Wait returns the context's error or
// fs.ErrClosed. It has then used up no signal, and it holds m all the same:
// only closing m, which also ends the sleep, cuts that short. So if a process
// dies holding m, Wait blocks until m is closed. The death of a process that
// was to signal goes unnoticed.
func (c *Cond) Wait(ctx context.Context, m *Mutex) error {
	if m == nil {
		return errs.Op("wait", c.name, errs.Invalid("nil mutex"))
	}
	var depth int
	if err := m.whileHeld(func() error { depth = m.depth; return nil }); err != nil {
		return errs.Op("wait", c.name, err)
	}
	var unlocked bool
	err := c.gate.Wait(ctx, func(ctx context.Context) error {
		return m.gate.Watch(ctx, func(ctx context.Context) error {
			return c.sleep(ctx, func() error {
				err := m.unlock(depth)
				unlocked = err == nil
				return err
			})
		})
	})
	if unlocked {
		if lockErr := m.lock(context.Background(), depth); lockErr != nil {
			if err == nil {
				_ = c.Signal() // this waiter cannot act on it, so another should
			}
			err = lockErr
		}
	}
	return errs.Op("wait", c.name, err)
}

// sleep joins the roll, calls unlock, and returns nil once it is signalled.
func (c *Cond) sleep(ctx context.Context, unlock func() error) error {
	ctx, wake := context.WithCancelCause(ctx)
	defer wake(nil)
	ticket, err := c.enrol(ctx, wake)
	if err != nil {
		return err
	}
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.sleepers, ticket)
	}()
	if err := unlock(); err != nil {
		c.withdraw(ticket)
		return err
	}
	err = c.bell().Await(ctx, func() (bool, error) { return false, c.edit(ctx, c.wakeSignalled) })
	if errors.Is(context.Cause(ctx), errSignalled) || c.withdraw(ticket) {
		return nil
	}
	return err
}

func (c *Cond) enrol(ctx context.Context, wake context.CancelCauseFunc) (ticket uint32, err error) {
	err = c.edit(ctx, func(r *roll) error {
		if len(r.waiting) == maxWaiters {
			return errs.Invalid("%d are waiting already", maxWaiters)
		}
		if err := c.list().FD.ReservePipe(headerSize + 4*(len(r.waiting)+1)); err != nil {
			return err
		}
		for r.last++; slices.Contains(r.waiting, r.last); { // after a wraparound
			r.last++
		}
		ticket = r.last
		r.waiting = append(r.waiting, ticket)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sleepers[ticket] = wake
		return nil
	})
	return ticket, err
}

// wakeSignalled wakes this handle's waiters that are no longer on the roll.
func (c *Cond) wakeSignalled(r *roll) error {
	waiting := slices.Sorted(slices.Values(r.waiting))
	c.mu.Lock()
	defer c.mu.Unlock()
	for ticket, wake := range c.sleepers {
		if _, found := slices.BinarySearch(waiting, ticket); !found {
			wake(errSignalled)
		}
	}
	return nil
}

// withdraw takes a ticket off the roll, unless a signal got there first.
func (c *Cond) withdraw(ticket uint32) (signalled bool) {
	for {
		edits := c.edits.Load()
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		err := c.edit(ctx, func(r *roll) error {
			before := len(r.waiting)
			r.waiting = slices.DeleteFunc(r.waiting, func(t uint32) bool { return t == ticket })
			signalled = len(r.waiting) == before
			return nil
		})
		cancel()
		// A roll that other goroutines got meanwhile is only busy, not lost.
		if err == nil || c.edits.Load() == edits {
			return signalled
		}
	}
}

// Signal wakes the party that has waited longest, and has no effect if nobody
// waits. The caller need not hold the mutex. A waiter that was killed uses up
// one Signal. Signal waits for no waiter, only for the list of them, and Close
// ends that wait with fs.ErrClosed.
func (c *Cond) Signal() error { return errs.Op("signal", c.name, c.wake(1)) }

// Broadcast is [Cond.Signal] for every party that waits.
func (c *Cond) Broadcast() error { return errs.Op("broadcast", c.name, c.wake(maxWaiters)) }

func (c *Cond) wake(n int) error {
	return c.gate.Wait(context.Background(), func(ctx context.Context) error {
		return c.edit(ctx, func(r *roll) error {
			if len(r.waiting) == 0 {
				return nil
			}
			if _, err := c.bell().FD.TryRead(make([]byte, 1)); err != nil {
				return err
			}
			r.waiting = r.waiting[min(n, len(r.waiting)):]
			return c.bell().Put(token)
		})
	})
}

// edit takes the roll and puts it back, with the change unless that fails.
func (c *Cond) edit(ctx context.Context, change func(*roll) error) error {
	n, err := c.list().Read(ctx, c.record[:])
	if err != nil {
		return err
	}
	record := c.record[:n]
	r, err := parseRoll(record)
	if err == nil {
		err = change(&r)
	}
	if err == nil {
		record = r.appendTo(record[:0])
		c.edits.Add(1)
	}
	return errors.Join(err, c.list().Put(record...))
}

func parseRoll(record []byte) (roll, error) {
	if len(record) < headerSize || len(record)%4 != 0 || !bytes.HasPrefix(record, []byte(magic)) {
		return roll{}, errs.Invalid("the pipe does not hold a condition variable in this format")
	}
	words := make([]uint32, (len(record)-len(magic))/4)
	_, err := binary.Decode(record[len(magic):], binary.LittleEndian, words)
	return roll{words[0], words[1:]}, err
}

func (r roll) appendTo(record []byte) []byte {
	record = binary.LittleEndian.AppendUint32(append(record, magic...), r.last)
	for _, ticket := range r.waiting {
		record = binary.LittleEndian.AppendUint32(record, ticket)
	}
	return record
}

// Close wakes this handle's waiters, which return fs.ErrClosed once they hold
// their mutex again. Closing again does nothing.
func (c *Cond) Close() error { return c.close() }
