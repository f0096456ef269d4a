package queue

import (
	"context"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/wait"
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
	abandoned       // the taker's, after the caller gave up
	replied         // this and the rest are the caller's to read
	failed          // the reply is the text of an error
	oversized       // so is this
	unanswered
	unstored // the size is the error number
)

type callWord uint64

// indexMask picks the index out of a call's id.
const indexMask = 1<<block.IndexBits - 1

const (
	phaseShift    = block.RefBits
	callSerialOne = 1 << (phaseShift + 4)
)

func (w callWord) phase() phase     { return phase(w % callSerialOne >> phaseShift) }
func (w callWord) party() block.Ref { return block.RefIn(uint64(w)) }

func (w callWord) with(p phase, r block.Ref) callWord {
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
	// Hints from the caller, which the first release neither reads nor clears:
	record  atomic.Uint64 // the id's uses << 16 | the index of its waiter's record
	watches atomic.Uint64 // the handle that it watches, if record is for this id
}

func (c *callCell) load() callWord            { return callWord(c.word.Load()) }
func (c *callCell) swap(old, w callWord) bool { return c.word.CompareAndSwap(uint64(old), uint64(w)) }
func (c *callCell) callerRef() block.Ref      { return block.Ref(c.caller.Load()) }

func (q *Queue) callCells() block.Table[callCell] {
	return block.TableOf[callCell](q.Handle.Block, block.CallTable)
}

// findCall returns a call's cell and its word, or nil if the cell has moved on.
func (q *Queue) findCall(id uint64) (*callCell, callWord) {
	i := int(id & indexMask)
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
	return q.Handle.Attached(w.party()) || w.phase() == taken && q.Handle.Attached(c.callerRef())
}

// callOpen reports whether a call's reply may still be written or read.
func (q *Queue) callOpen(id uint64) bool {
	for {
		c, w := q.findCall(id)
		if c == nil {
			return false
		}
		if w.phase() >= replied {
			q.Handle.RecentlyAlive(w.party()) // a reply may be large, so find out if it has no reader
		}
		if open := q.callInUse(c, w); open || c.load() == w {
			return open
		}
	}
}

func (q *Queue) openCall(ctx context.Context) (c *callCell, id uint64, err error) {
	var w callWord
	i, err := q.callCells().ClaimNext(&q.Handle.Attachment, &q.calls, func(_ int, cell *callCell) bool {
		old := cell.load()
		c, w = cell, (old+callSerialOne).with(opening, q.Handle.Ref)
		return !q.callInUse(cell, old) && cell.swap(old, w)
	})
	if err != nil {
		return nil, 0, err
	}
	fault.Point("call.claimed")
	id = ((c.id.Load()>>block.IndexBits+q.callSkip)%(1<<44)+1)<<block.IndexBits | uint64(i)
	c.id.Store(id)
	// Each store is a locked instruction, so those that would change nothing are left out.
	if c.callerRef() != q.Handle.Ref {
		c.caller.Store(uint64(q.Handle.Ref))
	}
	if c.asleep.Load() != 0 {
		c.asleep.Store(0)
	}
	var deadline time.Duration
	if at, ok := ctx.Deadline(); ok {
		deadline = sys.Now() + min(time.Until(at), math.MaxInt64/2)
	}
	if c.deadline.Load() != int64(deadline) {
		c.deadline.Store(int64(deadline))
	}
	c.word.Store(uint64(w.with(queued, q.Handle.Ref)))
	fault.Point("call.opened")
	return c, id, nil
}

// Takers returns the handle that has each call which is being worked on.
func Takers(b *block.Block) (takers []block.Ref) {
	calls := block.TableOf[callCell](b, block.CallTable)
	for i := range calls.Len() {
		if w := calls.At(i).load(); w.phase() == taken {
			takers = append(takers, w.party())
		}
	}
	return takers
}

// A Failure is an error that the taker of a call reported.
type Failure struct {
	Text     string
	TooLarge bool // the reply was
}

func (f *Failure) Error() string { return f.Text }

// Call sends a request and waits for the reply, which it appends to reply.Data.
func (q *Queue) Call(ctx context.Context, request codec.Message, reply *codec.Message) error {
	if err := q.Handle.Enter(); err != nil {
		return err
	}
	defer q.Handle.Exit()
	c, id, err := q.openCall(ctx)
	if err != nil {
		return err
	}
	if _, err = q.Send(&Sending{Ctx: ctx, Unsynced: true, Extras: journal.Extras{Call: id}}, []codec.Message{request}); err == nil {
		err = q.awaitReply(ctx, c, id)
	}
	if err == nil {
		err = q.readReply(c, id, reply)
	}
	q.leaveCall(c, id)
	q.calls.Freed()
	q.log.Tidy()
	return err
}

func (q *Queue) awaitReply(ctx context.Context, c *callCell, id uint64) error {
	w := q.lines.Waiter(wait.Unordered, wait.Patient)
	w.Tag, w.Outlives = id, true
	defer w.Leave()
	for {
		_, err := w.Look(ctx)
		word := c.load()
		other := word.party()
		switch {
		case word.phase() >= replied:
			return nil
		case err != nil && word.phase() == taken && !q.Handle.Alive(other):
			err = errs.PeerDied
		case err != nil:
		case word.phase() == queued:
			other, err = q.owner.Check(q.Handle)
		case !q.Handle.Attached(other):
			err = errs.PeerDied
		}
		if err != nil {
			// A call that fails while it is queued is withdrawn first, so that it cannot run.
			if word.phase() == queued && c.swap(word, word.with(unanswered, word.party())) || word.phase() != queued && c.load() == word {
				return err
			}
			continue // it took the call, or replied, just before it ended
		}
		if w.Joined() {
			c.watches.Store(uint64(other))
			c.record.Store(id&^indexMask | uint64(w.Record().Index()))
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
	race.Acquire(q.Handle.ID)
	outcome := c.load().phase()
	if outcome == unanswered {
		return errs.NoReply
	}
	if outcome == unstored {
		return fmt.Errorf("%w: it could not be stored: %w", errs.NoReply, sys.ErrorFor(c.size))
	}
	size := int(min(c.size, codec.LargestMaxSize+codec.MaxHeader))
	if reply.Form, reply.Data = c.form, reply.Data[:0]; size > 0 {
		if err := q.log.ReadReply(id, c.segment, size, reply); err != nil {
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
		if w.phase() == taken && c.swap(w, w.with(abandoned, w.party())) {
			fault.Point("call.abandoned")
			q.lines.WakeTagged(id | takerTag)
			return
		}
	}
}
