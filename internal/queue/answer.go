package queue

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Call is one that this handle has taken. It must be answered once.
type Call struct {
	id       uint64
	caller   block.Ref
	deadline time.Duration
}

// Deadline returns when the caller will give up, if it said.
func (c Call) Deadline() (time.Time, bool) {
	if c.deadline == 0 {
		return time.Time{}, false
	}
	return time.Now().Add(c.deadline - sys.Now()), true
}

// takerTag tells the taker of a call from its caller among those who wait.
const takerTag = 1 << 63

// takeCall takes a queued call. Unless r borrows it, it ends with no reply.
func (q *Queue) takeCall(id uint64, r *Receipt) bool {
	c, w := q.findCall(id)
	if c == nil || w.phase() != queued || !q.Handle.RecentlyAlive(w.party()) {
		return false
	}
	next := w.with(unanswered, w.party())
	if r.Mode.Keeps() {
		next = w.with(taken, q.Handle.Ref)
	}
	if !c.swap(w, next) {
		return false
	}
	fault.Point("call.taken")
	if !r.Mode.Keeps() {
		q.wakeCaller(c, id, 0)
		return true
	}
	if r.Taken = (Call{id, w.party(), time.Duration(c.deadline.Load())}); r.Taken.deadline != 0 {
		r.Taken.deadline = cmp.Or(q.Handle.OnOurClock(w.party(), r.Taken.deadline), -1)
	}
	q.answering.Add(1)
	q.wakeCaller(c, id, q.Handle.Ref) // to have it watch its taker
	return true
}

// wakeCaller wakes the caller if it sleeps, unless it is known to be watching the given handle.
func (q *Queue) wakeCaller(c *callCell, id uint64, unlessWatching block.Ref) {
	if c.asleep.Load() == 0 {
		return
	}
	if hint := c.record.Load(); hint&^indexMask != id&^indexMask {
		q.lines.WakeTagged(id)
	} else if unlessWatching == 0 || block.Ref(c.watches.Load()) != unlessWatching {
		q.lines.WakeAt(int(hint&indexMask), id)
	}
}

// maxFailure bounds the text of an error.
const maxFailure = 16 << 10

// Reply answers a call. If the reply cannot be stored, the caller is told.
func (q *Queue) Reply(call Call, reply codec.Message) error { return q.answer(call, replied, reply) }

// Fail answers a call with an error.
func (q *Queue) Fail(call Call, f Failure) error {
	outcome := failed
	if f.TooLarge {
		outcome = oversized
	}
	if len(f.Text) > maxFailure {
		f.Text = strings.ToValidUTF8(f.Text[:maxFailure], "")
	}
	return q.answer(call, outcome, codec.Message{Data: []byte(f.Text)})
}

// Dismiss ends a call with no reply.
func (q *Queue) Dismiss(call Call) error { return q.answer(call, unanswered, codec.Message{}) }

func (q *Queue) answer(call Call, outcome phase, reply codec.Message) (err error) {
	if err := q.Handle.Enter(); err != nil {
		return err
	}
	defer q.Handle.Exit()
	c, w := q.findCall(call.id)
	if c == nil || w.party() != q.Handle.Ref { // others took this process for dead
		return errs.Gone
	}
	if w.phase() == taken {
		if err = q.writeReply(c, call.id, reply); err != nil {
			outcome, c.size = unstored, sys.NumberOf(err)
		}
	}
	fault.Point("call.written")
	race.Release(q.Handle.ID)
	if w.phase() != taken || !c.swap(w, w.with(outcome, call.caller)) {
		c.word.Store(uint64(w.with(unused, 0)))
	}
	fault.Point("call.answered")
	q.answering.Add(-1)
	q.wakeCaller(c, call.id, 0)
	if w.phase() != taken || reply.Size() >= spool.SegmentSize && !q.Handle.RecentlyAlive(call.caller) {
		q.log.Tidy() // since no caller will, after reading the reply
	}
	return err
}

func (q *Queue) writeReply(c *callCell, id uint64, reply codec.Message) error {
	if c.form, c.size = reply.Form, uint32(reply.Size()); c.size == 0 {
		return nil
	}
	return q.log.WriteReply(id, &c.segment, &reply)
}

// CallerWaits reports whether the caller still waits for the reply.
func (q *Queue) CallerWaits(call Call) bool {
	if q.Handle.Enter() != nil {
		return false
	}
	defer q.Handle.Exit()
	c, word := q.findCall(call.id)
	return c != nil && word.phase() == taken && q.Handle.Alive(call.caller)
}

// AwaitCaller returns when the caller no longer waits, ctx ends, or the handle
// is closed.
func (q *Queue) AwaitCaller(ctx context.Context, call Call) {
	if q.Handle.Enter() != nil {
		return
	}
	defer q.Handle.Exit()
	w := q.lines.Waiter(wait.Unordered, wait.Unfailing)
	w.Tag, w.Outlives = call.id|takerTag, true
	defer w.Leave()
	for {
		_, err := w.Look(ctx)
		c, word := q.findCall(call.id)
		if err != nil || c == nil || word.phase() != taken || !q.Handle.Attached(call.caller) {
			return
		}
		w.Expect(&c.word, uint64(word))
		w.Watch(call.caller)
		_ = w.Wait(ctx) // which cannot fail
	}
}
