package queue

import (
	"context"
	"errors"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// This is the part of a receive that runs under the head guard.

func (q *Queue) lockHead(ctx context.Context, p wait.Patience) error {
	repair, err := q.headGuard.Lock(ctx, p)
	if repair {
		q.repairHead()
		fault.Point("head.repaired")
	}
	return err
}

func (q *Queue) repairHead() {
	q.recountLoans()
	if q.vacancies(q.log.Tail.Load(), q.log.Head.Load().Count(), 0) < 0 { // not just by loans that returned
		q.dropExcess()
	}
}

// take takes the next message, if another receiver has not been quicker.
func (q *Queue) take(ctx context.Context, p wait.Patience, r *Receipt, view Viewer) (ok bool, err error) {
	if !q.headGuard.GrabAlone() {
		if err := q.lockHead(ctx, p); err != nil {
			return false, err
		}
	}
	ok, err = q.takeLocked(r, view)
	q.unlockHead()
	return ok, err
}

func (q *Queue) unlockHead() {
	caughtUp := q.backlogSeen() <= 0
	q.headGuard.Unlock()
	if q.lines.Wake(wait.Givers); caughtUp {
		q.log.Tidy()
	}
}

// takeLocked may also pass over a call that was cancelled, and report false.
func (q *Queue) takeLocked(r *Receipt, view Viewer) (ok bool, err error) {
	if q.loanCount().returned() > 0 {
		if view != nil {
			r.Data = view(0, nil)
		}
		return q.takeReturned(r)
	}
	var cell int
	if r.Mode.Keeps() { // first, since nothing may fail once an offer is taken
		if cell, err = q.freeLoanCell(); err != nil {
			return false, err
		}
	}
	head := q.log.Head.Load()
	if head.Count() >= q.tailSeen.Load() && !q.lookAtTail(head) {
		return false, nil
	}
	race.Acquire(q.Handle.ID)
	var at journal.Cursor
	q.log.Head.Current(head, &at)
	if view != nil {
		data, viewed := q.reader.View(&at, &r.Message)
		if r.Data = view(r.Form, data); viewed {
			q.log.MoveHead(head, &at)
			return true, nil
		}
	}
	if err := q.reader.Read(&at, r.Mode, &r.Message); err != nil {
		return false, q.passDamage(head, r, err)
	}
	if r.Attempt, ok = 1, r.Call == 0 || q.takeCall(r.Call, r); !ok || r.Mode == journal.Skip {
		at.Tally++
	} else if r.Call == 0 && r.Mode.Keeps() {
		r.Loan = q.openLoan(cell, head, &r.Message)
	}
	q.log.MoveHead(head, &at)
	return ok, nil
}

// lookAtTail reports whether a message lies beyond head, or has just been taken from a
// sender that offered it.
func (q *Queue) lookAtTail(head journal.Word) bool {
	tail := q.log.Tail.Load()
	q.takePace.FoundMessages(int64(tail.Count() - head.Count()))
	q.tailSeen.Store(tail.Count())
	return head.Count() < tail.Count() || tail&journal.Offered != 0 && q.takeOffer(tail)
}

// passDamage moves the head past the message that gave err, if that is damaged.
func (q *Queue) passDamage(head journal.Word, r *Receipt, err error) error {
	if errors.Is(err, errs.Corrupt) {
		if r.Call != 0 {
			q.takeCall(r.Call, &Receipt{})
		}
		var at journal.Cursor
		q.log.Head.Current(head, &at)
		q.log.SkipDamage(&at)
		q.log.MoveHead(head, &at)
	}
	return err
}

// dropExcess brings a mailbox that overwrites back to its capacity.
func (q *Queue) dropExcess() {
	for q.Handle.Has(block.Overwrite) && q.vacanciesNow() < 0 {
		if _, err := q.takeLocked(&Receipt{Mode: journal.Skip}, nil); err != nil && !errors.Is(err, errs.Corrupt) {
			return // the next send tries again
		}
	}
}
