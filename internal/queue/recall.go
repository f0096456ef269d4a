package queue

import (
	"context"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/spool"
)

// These restore the invariants of loan.go after a death or damage. Each step can
// be taken again, so a death among them leaves the rest to the next.

// recall returns the loans of holders that have ended. It costs a system call,
// so that a receive after a holder's death is sure to get its message first,
// but only while other handles have loans open.
func (q *Queue) recall(ctx context.Context) error {
	loans := q.loanCount()
	if loans.open() == 0 || int64(loans.open()-loans.returned()) == q.lent.Load() && q.headGuard.Holder() == 0 {
		return nil
	}
	return q.recallSlowly(ctx, loans)
}

func (q *Queue) recallSlowly(ctx context.Context, loans loanCount) error {
	holder, due := q.GuardState(HeadGuard)
	if holder == q.Ref && int64(loans.open()-loans.returned()) == q.lent.Load() {
		return nil
	}
	q.Bell.Refresh()
	due = due || holder != 0 && !q.LatelyAlive(holder)
	last := q.Ref
	for _, holder := range openLoans(q.Block) {
		if holder != 0 && holder != last {
			last, due = holder, !q.LatelyAlive(holder) || due
		}
	}
	if !due {
		return nil
	}
	if err := q.lockHead(ctx); err != nil {
		return err
	}
	for i, holder := range openLoans(q.Block) {
		if holder != 0 && !q.Attached(holder) {
			q.returnLoan(i)
		}
	}
	q.headGuard.Unlock()
	q.Wake(control.Takers)
	return nil
}

func (q *Queue) watchBorrowers(w *control.Waiter) {
	var last control.Ref
	for _, holder := range openLoans(q.Block) {
		if holder != last {
			last = holder
			w.Watch(holder)
		}
	}
	// It may have changed a cell and not yet the count.
	w.Watch(q.headGuard.Holder())
}

// recountLoans makes the count and the pins agree with the cells.
func (q *Queue) recountLoans() {
	if loanCells(q.Block).Len() == 0 && q.loanCount() == 0 {
		return
	}
	head, pins, open, returned := q.shared.head.load().count(), map[uint32]uint32{}, 0, 0
	q.shared.loanHint = 0
	for i, holder := range openLoans(q.Block) {
		c := q.loanCell(i)
		if c.number >= head {
			c.state.Store(0)
			fault.Point("loan.undone")
			continue
		}
		if open++; holder == 0 {
			returned++
		}
		q.eachSegment(c, func(seg spool.Segment) { pins[seg.Index]++ })
	}
	q.spool.SetPins(pins)
	fault.Point("loan.repinned")
	old := q.loanCount()
	q.countLoans(open-old.open(), returned-old.returned())
	q.Wake(control.Takers)
}

// checkLoans mends damage to the loans of a persistent mailbox that is being opened.
// If a loan may be lost it says so, once.
func (q *Queue) checkLoans() error {
	if !q.Persistent() || loanCells(q.Block).Len() == 0 && q.loanCount() == 0 || q.lockHead(control.Instantly) != nil {
		return nil
	}
	defer q.headGuard.Unlock()
	counted := q.loanCount().open()
	for i, holder := range openLoans(q.Block) {
		if c := q.loanCell(i); holder == q.Ref || c.state.Load() < attemptOne {
			c.state.Store(attemptOne)
		}
	}
	fault.Point("loan.checked")
	if q.recountLoans(); q.loanCount().open() < counted {
		return errs.Because(errs.Corrupt, "its record of loans was damaged, and one may be lost; open it again to go on")
	}
	return nil
}
