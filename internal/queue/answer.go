package queue

import (
	"context"
	"strings"
	"time"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Call is one that this handle has taken. It must be answered once.
type Call struct {
	id       uint64
	caller   control.Ref
	deadline time.Duration
}

// Deadline returns when the caller will give up, if it said.
func (c Call) Deadline() (time.Time, bool) {
	if c.deadline == 0 {
		return time.Time{}, false
	}
	return time.Now().Add(c.deadline - sys.Now()), true
}

// IsCall reports whether the message that was borrowed is a call.
func (r *Receipt) IsCall() bool { return r.Call.id != 0 }

// takerTag tells the taker of a call from its caller among those who wait.
const takerTag = 1 << 63

// IsCaller reports whether one who waits aside on a mailbox awaits a reply.
func IsCaller(e control.Entry) bool { return e.Tag()&takerTag == 0 }

// takeCall takes a queued call. Unless r borrows it, it ends with no reply.
func (q *Queue) takeCall(id uint64, r *Receipt) bool {
	c, w := q.findCall(id)
	if c == nil || w.phase() != queued || !q.LatelyAlive(w.party()) {
		return false
	}
	next := w.with(unanswered, w.party())
	if r.Borrow {
		next = w.with(taken, q.Ref)
	}
	if !c.swap(w, next) {
		return false
	}
	fault.Point("call.taken")
	if r.Borrow {
		r.Call = Call{id, w.party(), time.Duration(c.deadline.Load())}
		q.answering.Add(1)
	}
	q.wakeCaller(c, id) // also to have it watch its taker
	return true
}

func (q *Queue) wakeCaller(c *callCell, id uint64) {
	if c.asleep.Load() != 0 {
		q.WakeAside(id)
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
	if err := q.Enter(); err != nil {
		return err
	}
	defer q.Exit()
	c, w := q.findCall(call.id)
	if c == nil || w.party() != q.Ref { // others took this process for dead
		return errs.Gone
	}
	if w.phase() == taken {
		if err = q.writeReply(c, call.id, reply); err != nil {
			outcome, c.size = unstored, sys.NumberOf(err)
		}
	}
	fault.Point("call.written")
	race.Release(q.ID)
	if w.phase() != taken || !c.swap(w, w.with(outcome, call.caller)) {
		c.word.Store(uint64(w.with(unused, 0)))
	}
	fault.Point("call.answered")
	q.answering.Add(-1)
	q.wakeCaller(c, call.id)
	if w.phase() != taken || reply.Size() >= spool.SegmentSize && !q.LatelyAlive(call.caller) {
		q.tidy() // which is otherwise left to the caller
	}
	return err
}

func (q *Queue) writeReply(c *callCell, id uint64, reply codec.Message) error {
	if c.form, c.size = reply.Form, uint32(reply.Size()); c.size == 0 {
		return nil
	}
	seg, err := q.spool.Claim(spool.Reply(id))
	if err != nil {
		return err
	}
	c.segment = seg.Index
	p, err := q.spool.InReply(id, seg.Index)
	if err != nil {
		return err
	}
	return q.appendMessage(&p, &reply, reply.Size())
}

// CallerWaits reports whether the caller still waits for the reply.
func (q *Queue) CallerWaits(call Call) bool {
	if q.Enter() != nil {
		return false
	}
	defer q.Exit()
	c, word := q.findCall(call.id)
	return c != nil && word.phase() == taken && q.Alive(call.caller)
}

// AwaitCaller returns when the caller no longer waits, ctx ends, or the handle
// is closed.
func (q *Queue) AwaitCaller(ctx context.Context, call Call) {
	if q.Enter() != nil {
		return
	}
	defer q.Exit()
	w := q.Waiter(control.Aside)
	w.Tag, w.Outlives = call.id|takerTag, true
	defer w.Leave()
	for {
		_, err := w.Look(ctx)
		c, word := q.findCall(call.id)
		if err != nil || c == nil || word.phase() != taken || !q.Attached(call.caller) {
			return
		}
		w.Expect(&c.word, uint64(word))
		w.Watch(call.caller)
		_ = w.Wait(control.Dogged(ctx)) // which cannot fail
	}
}
