package queue

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants:
//   - A call is a message whose entry names a cell in the same control block, and
//     its reply lies in the same spool. So a caller needs no mailbox of its own,
//     and a server keeps nothing for each client.
//   - A cell's word is serial << 44 | phase << 40 | the Ref of whoever must act
//     next. Every step is one compare-and-swap, so of a receiver's take and the
//     caller's cancel only one happens, and a call is taken once at most.
//   - The take comes before the head commits. After a death in between, the next
//     receiver finds the call no longer queued and passes over it.
//   - A cell whose parties are all stale is free, and its reply's segments with it.

type phase uint64

const (
	unused    phase = iota
	opening         // by the caller
	queued          // the caller's
	taken           // the taker's, while the caller waits
	forsaken        // the taker's, after the caller gave up
	replied         // this and the rest are the caller's to read
	failed          // the reply is the text of an error
	oversized       // so is this
	unanswered
	unstored // the size is the error number
)

type callWord uint64

const (
	phaseShift    = control.RefBits
	callSerialOne = 1 << (phaseShift + 4)
)

func (w callWord) phase() phase       { return phase(w % callSerialOne >> phaseShift) }
func (w callWord) party() control.Ref { return control.RefIn(uint64(w)) }

func (w callWord) with(p phase, r control.Ref) callWord {
	return w&^(callSerialOne-1) | callWord(p)<<phaseShift | callWord(r)
}

type callCell struct {
	word     atomic.Uint64
	id       atomic.Uint64 // uses of the cell << 16 | its index
	caller   atomic.Uint64
	deadline atomic.Int64  // the caller's, by sys.Now, or 0
	asleep   atomic.Uint32 // the caller may need a ring
	// The reply:
	segment uint32
	size    uint32
	form    codec.Form
}

func (c *callCell) load() callWord            { return callWord(c.word.Load()) }
func (c *callCell) swap(old, w callWord) bool { return c.word.CompareAndSwap(uint64(old), uint64(w)) }
func (c *callCell) callerRef() control.Ref    { return control.Ref(c.caller.Load()) }

func (q *Queue) callCells() control.Table[callCell] {
	return control.TableOf[callCell](q.Block, control.CallTable)
}

// findCall returns a call's cell and its word, or nil if the cell has moved on.
func (q *Queue) findCall(id uint64) (*callCell, callWord) {
	i := int(id % (1 << control.IndexBits))
	if i >= q.callCells().Len() {
		return nil, 0
	}
	c := q.callCells().At(i)
	if w := c.load(); w.phase() > opening && c.id.Load() == id {
		return c, w
	}
	return nil, 0
}

func (q *Queue) callInUse(c *callCell, w callWord) bool {
	return q.Attached(w.party()) || w.phase() == taken && q.Attached(c.callerRef())
}

// CallOpen implements spool.Users.
func (q *Queue) CallOpen(id uint64) bool {
	for {
		c, w := q.findCall(id)
		if c == nil {
			return false
		}
		if w.phase() >= replied {
			q.LatelyAlive(w.party()) // a reply may be large, so find out if it has no reader
		}
		if open := q.callInUse(c, w); open || c.load() == w {
			return open
		}
	}
}

func (q *Queue) openCall(ctx context.Context) (c *callCell, id uint64, err error) {
	var w callWord
	i, err := q.callCells().Claim(q.Handle, 0, func(_ int, cell *callCell) bool {
		old := cell.load()
		c, w = cell, (old+callSerialOne).with(opening, q.Ref)
		return !q.callInUse(cell, old) && cell.swap(old, w)
	})
	if err != nil {
		return nil, 0, err
	}
	fault.Point("call.claimed")
	id = (c.id.Load()>>control.IndexBits%(1<<44)+1)<<control.IndexBits | uint64(i)
	c.id.Store(id)
	c.caller.Store(uint64(q.Ref))
	c.asleep.Store(0)
	var deadline time.Duration
	if at, ok := ctx.Deadline(); ok {
		deadline = sys.Now() + min(time.Until(at), math.MaxInt64/2)
	}
	c.deadline.Store(int64(deadline))
	c.word.Store(uint64(w.with(queued, q.Ref)))
	fault.Point("call.opened")
	return c, id, nil
}

// A Failure is an error that the taker of a call reported.
type Failure struct {
	Text     string
	TooLarge bool // the reply was
}

func (f *Failure) Error() string { return f.Text }

// Call sends a request and waits for the reply, which it appends to reply.Data.
func (q *Queue) Call(ctx context.Context, request codec.Message, reply *codec.Message) error {
	if err := q.Enter(); err != nil {
		return err
	}
	defer q.Exit()
	c, id, err := q.openCall(ctx)
	if err != nil {
		return err
	}
	if _, err = q.sendSome(ctx, []codec.Message{request}, id); err == nil {
		err = q.awaitReply(ctx, c, id)
	}
	if err == nil {
		err = q.readReply(c, id, reply)
	}
	q.leaveCall(c, id)
	q.tidy()
	return err
}

func (q *Queue) awaitReply(ctx context.Context, c *callCell, id uint64) error {
	w := q.Waiter(control.Aside)
	w.Tag, w.Outlives = id, true
	defer w.Leave()
	for {
		_, err := w.Look(ctx)
		word := c.load()
		other := word.party()
		switch {
		case word.phase() >= replied:
			return nil
		case err != nil && word.phase() == taken && !q.Alive(other):
			err = errs.PeerDied
		case err != nil:
			return err
		case word.phase() == queued:
			other, err = q.owner.Check(q.Handle)
		case !q.Attached(other):
			err = errs.PeerDied
		}
		if err != nil {
			if c.load() == word {
				return err
			}
			continue // it took the call, or replied, just before it ended
		}
		if w.Joined() {
			c.asleep.Store(1)
		}
		w.Expect(&c.word, uint64(word))
		w.Watch(other)
		if err := w.Wait(ctx); err != nil {
			return err
		}
	}
}

func (q *Queue) readReply(c *callCell, id uint64, reply *codec.Message) error {
	race.Acquire(q.ID)
	outcome := c.load().phase()
	if outcome == unanswered {
		return errs.NoReply
	}
	if outcome == unstored {
		return fmt.Errorf("%w: it could not be stored: %w", errs.NoReply, sys.ErrorFor(c.size))
	}
	size := int(min(c.size, codec.LargestMaxSize+codec.MaxHeader))
	reply.Form, reply.Data = c.form, slices.Grow(reply.Data[:0], size)[:size]
	if size > 0 {
		p, err := q.spool.InReply(id, c.segment)
		if err == nil {
			err = q.spool.Read(&p, reply.Data, size)
		}
		if err != nil {
			return err
		}
	}
	if outcome != replied {
		return &Failure{string(reply.Data), outcome == oversized}
	}
	return nil
}

// leaveCall ends the caller's part. A taker may still be writing the reply, so
// then the cell is left to it.
func (q *Queue) leaveCall(c *callCell, id uint64) {
	for {
		w := c.load()
		if w.phase() != taken && c.swap(w, w.with(unused, 0)) {
			fault.Point("call.closed")
			return
		}
		if w.phase() == taken && c.swap(w, w.with(forsaken, w.party())) {
			fault.Point("call.forsaken")
			q.WakeAside(id | takerTag)
			return
		}
	}
}
