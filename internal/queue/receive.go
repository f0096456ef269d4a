package queue

import (
	"context"
	"errors"
	"io"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// A receiver reads a message and then commits the head. If it dies before,
// the message stays; if after, it takes that one message with it.

// A Receipt is a message that was received, and what must be done about it.
type Receipt struct {
	journal.Message
	// Mode is set before the receive. With Keep or InPlace, the message is taken on loan.
	Mode journal.Mode

	Attempt int
	Debt
}

// A Debt is what the borrower of a message must settle or answer.
type Debt struct {
	Loan  Loan // of a message that is not a call
	Taken Call
}

// IsCall reports whether the message that was borrowed is a call.
func (d *Debt) IsCall() bool { return d.Taken.id != 0 }

// A Viewer lets a receive in mode Copy do without the copy. It is shown the message that is about to
// be taken, where it lies, and returns the Data of the receipt. If the message cannot be shown, it
// is given nil, and returns the memory to copy the message into. It runs under the head guard, so
// it must run none of the user's code, and must not keep the bytes.
type Viewer func(form codec.Form, data []byte) []byte

// Receive fills r with the next message. It gives io.EOF once the mailbox is sealed and
// drained. If it only tries, it gives errs.Empty rather than wait. The Viewer may be nil.
func (q *Queue) Receive(ctx context.Context, p wait.Patience, r *Receipt, view Viewer) (err error) {
	if err := q.Handle.Enter(); err != nil {
		return err
	}
	ok := false
	if backlog := q.backlogSeen(); backlog > 0 && q.loanCount().open() == 0 && !q.Handle.Gone() && q.mayReceive() &&
		(q.lines.IsEmpty(wait.Takers) || q.lines.HasSurplus(wait.Takers, backlog)) && ctx.Err() == nil {
		ok, err = q.take(ctx, p, r, view)
	}
	if !ok && err == nil {
		err = q.awaitMessage(ctx, p, r, view)
	}
	if q.Handle.Exit(); err != nil && errors.Is(err, errs.Busy) {
		return errs.InTheWay(errs.Empty)
	}
	return err
}

// backlogSeen returns how many messages are left of those that the last look at the tail showed.
// Each look slows the sender, so there is no other until this is 0.
func (q *Queue) backlogSeen() int64 { return int64(q.tailSeen.Load() - q.log.Head.Load().Count()) }

func (q *Queue) awaitMessage(ctx context.Context, p wait.Patience, r *Receipt, view Viewer) error {
	w := q.lines.Waiter(wait.Takers, p)
	for {
		ok, err := q.poll(ctx, &w, r, view)
		if !ok && err == nil {
			err = w.Wait(ctx)
		}
		if ok || err != nil {
			q.endPoll(&w, ok && r != nil)
			return err
		}
	}
}

// AwaitReady returns nil when a receive would find a message, and takes none. Otherwise
// it fails as Receive does.
func (q *Queue) AwaitReady(ctx context.Context) error {
	if err := q.Handle.Enter(); err != nil {
		return err
	}
	defer q.Handle.Exit()
	return q.awaitMessage(ctx, wait.Unfailing, nil, nil)
}

// poll is one round of a receive. If it neither finds a message nor fails, the waiter is
// ready to wait. With no receipt it leaves the message where it is.
func (q *Queue) poll(ctx context.Context, w *wait.Waiter, r *Receipt, view Viewer) (ok bool, err error) {
	for {
		turn, err := w.Look(ctx)
		if err != nil {
			return false, err
		}
		if !q.mayReceive() {
			return false, errs.NotOwner
		}
		if err := q.recall(ctx, w.Patience); err != nil {
			return false, err
		}
		if err := q.reportLoss(); err != nil {
			return false, err
		}
		var tail journal.Word
		var loans loanCount
		backlog := q.backlogSeen()
		if backlog <= 0 || !turn {
			q.takePace.BeforeLook(w.Patience)
			tail = q.log.Tail.Load()
			backlog = int64(tail.Count() - q.log.Head.Load().Count())
			loans = q.loanCount() // last, since a loan opens before the head moves
		}
		sealed := tail&journal.Sealed != 0
		switch ready := backlog > 0 || tail&journal.Offered != 0 || loans.returned() > 0; {
		case ready && r == nil:
			return true, nil
		case ready && (turn || !w.Joined() && q.lines.HasSurplus(wait.Takers, backlog)) && !w.Outranked():
			if ok, err := q.take(ctx, w.Patience, r, view); ok || err != nil {
				return ok, err
			}
			continue
		case ready:
		case sealed && loans.open() == 0:
			race.Acquire(q.Handle.ID)
			return false, io.EOF
		case !sealed && q.Sender != 0 && !q.Handle.RecentlyAlive(q.Sender):
			q.seal()
			continue
		case w.Patience == wait.Instant || w.Patience == wait.Brief && !q.offerDue():
			if q.log.Tail.Load() != tail { // it may not have been empty at any one moment
				continue
			}
			return false, errs.Empty
		case turn:
			w.Expect(&q.log.Tail.Word, uint64(tail))
			w.Expect(&q.shared.loans, uint64(loans))
			if !sealed {
				w.Watch(q.Sender)
			}
			if loans.open() > 0 && w.Joined() {
				q.watchBorrowers(w)
			}
		}
		return false, nil
	}
}

// endPoll ends the wait, and lets the next receiver know what it needs to.
func (q *Queue) endPoll(w *wait.Waiter, took bool) {
	if !w.Noticed() {
		return
	}
	if !took {
		w.Leave()
	} else if w.Pass(); !q.drained() || q.log.Tail.Load()&(journal.Sealed|journal.Offered) != 0 {
		q.lines.Wake(wait.Takers)
	}
}

// Source returns a receive into r, for wait.Select.
func (q *Queue) Source(r *Receipt) wait.Source { return source{q, r} }

type source struct {
	q *Queue
	r *Receipt
}

func (s source) Begin(p wait.Patience) (wait.Waiter, error) {
	return s.q.lines.Waiter(wait.Takers, p), s.q.Handle.Enter()
}

func (s source) Poll(ctx context.Context, w *wait.Waiter) (bool, error) {
	return s.q.poll(ctx, w, s.r, nil)
}

func (s source) End(w *wait.Waiter, took bool) {
	s.q.endPoll(w, took)
	s.q.Handle.Exit()
}
