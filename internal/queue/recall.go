package queue

import (
	"context"
	"math"
	"math/bits"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/wait"
)

// These restore the invariants of loan.go after a death, damage or a power cut. Each step
// can be taken again, so a death among them leaves the rest to the next.

// recall returns the loans of holders that have ended. It costs a system call,
// so that a receive after a holder's death is sure to get its message first,
// but only while other handles have loans open.
func (q *Queue) recall(ctx context.Context, p wait.Patience) error {
	loans := q.loanCount()
	if loans.open() == 0 || int64(loans.open()-loans.returned()) == q.lent.Load() && q.headGuard.Holder() == 0 {
		return nil
	}
	return q.recallSlowly(ctx, p, loans)
}

func (q *Queue) recallSlowly(ctx context.Context, p wait.Patience, loans loanCount) error {
	h := q.Handle
	holder, due := wait.GuardState(h.Block, HeadGuard)
	if holder == h.Ref && int64(loans.open()-loans.returned()) == q.lent.Load() {
		return nil
	}
	h.Bell.Refresh()
	due = due || holder != 0 && !h.RecentlyAlive(holder)
	last := h.Ref
	for _, holder := range countedLoans(h.Block, false) {
		if holder != 0 && holder != last {
			last, due = holder, !h.RecentlyAlive(holder) || due
		}
	}
	if !due {
		return nil
	}
	if err := q.lockHead(ctx, p); err != nil {
		return err
	}
	for i, holder := range openLoans(h.Block) {
		if holder != 0 && !h.Attached(holder) {
			q.returnLoan(i)
		}
	}
	q.headGuard.Unlock()
	q.lines.Wake(wait.Takers)
	return nil
}

func (q *Queue) watchBorrowers(w *wait.Waiter) {
	var last block.Ref
	for _, holder := range countedLoans(q.Handle.Block, false) {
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
	if loanCells(q.Handle.Block).Len() > 0 || q.loanCount() != 0 {
		q.keepLoansBefore(q.log.Head.Load().Count())
	}
}

// keepLoansBefore is recountLoans, and frees the cells of the messages from head on.
func (q *Queue) keepLoansBefore(head uint64) {
	var spans []*journal.Span
	returned := 0
	q.shared.loanHint = 0
	q.settleDigest()
	for i, holder := range openLoans(q.Handle.Block) {
		c := q.loanCell(i)
		if c.Number >= head {
			q.openOrClose(c, 0)
			fault.Point("loan.undone")
			continue
		}
		if spans = append(spans, &c.Span); holder == 0 {
			returned++
		}
	}
	q.log.SetPins(spans)
	fault.Point("loan.repinned")
	old := q.loanCount()
	q.countLoans(len(spans)-old.open(), returned-old.returned())
	q.noteChange(q.loanCount(), true)
	q.lines.Wake(wait.Takers)
}

// checkLoans mends damage to the loans of a persistent mailbox that is being opened.
func (q *Queue) checkLoans() {
	h := q.Handle
	if !q.Persistent() || loanCells(h.Block).Len() == 0 && q.loanCount() == 0 || q.lockHead(context.Background(), wait.Instant) != nil {
		return
	}
	defer q.headGuard.Unlock()
	counted := q.loanCount().open()
	for i, holder := range openLoans(h.Block) {
		if c := q.loanCell(i); holder == h.Ref || c.state.Load() < attemptOne {
			c.state.Store(attemptOne)
		}
	}
	fault.Point("loan.checked")
	q.recountLoans()
	q.noteLosses(counted)
}

// noteLosses leaves word for the next receiver if there are fewer loans than were counted.
func (q *Queue) noteLosses(counted int) {
	if lost := counted - q.loanCount().open(); lost > 0 && !q.durable {
		q.shared.unreported.Store(1)
	}
}

// reportLoss gives an error, once, after noteLosses has found any.
func (q *Queue) reportLoss() error {
	if q.shared.unreported.Load() != 0 && q.Persistent() && q.shared.unreported.Swap(0) != 0 {
		return errs.Because(errs.Corrupt, "its record of loans was damaged, and a message that was on loan may be lost")
	}
	return nil
}

// A power cut can keep the head and lose the cell of a loan before it. So a durable mailbox
// has a digest of its open loans in the head's own sector. It is kept twice, and one
// copy changes before the cell and the other after, so that after a death one is true.

func digestOf(c *loanCell) uint64 {
	at := c.Start()
	hi, lo := bits.Mul64(at.Count+1, 0x9e3779b97f4a7c15)
	return hi ^ lo + at.Position
}

// openOrClose gives a cell that is free a state, or frees one that is not.
func (q *Queue) openOrClose(c *loanCell, state uint64) {
	if !q.durable {
		c.state.Store(state)
		return
	}
	digest := q.shared.digests[1].Load() ^ digestOf(c)
	q.shared.digests[0].Store(digest)
	c.state.Store(state)
	q.shared.digests[1].Store(digest)
}

func (q *Queue) digest() (digest, oldest uint64) {
	oldest = math.MaxUint64
	for i := range openLoans(q.Handle.Block) {
		digest, oldest = digest^digestOf(q.loanCell(i)), min(oldest, q.loanCell(i).Number)
	}
	return digest, oldest
}

// settleDigest finishes a change of the digest that a death cut short.
func (q *Queue) settleDigest() {
	if q.durable {
		digest, _ := q.digest()
		q.shared.digests[1].Store(digest)
		q.shared.digests[0].Store(digest)
	}
}

// loansIntact reports whether the cells are those that the head was committed with, and
// none is of a message before the given number.
func (q *Queue) loansIntact(from uint64) bool {
	digest, oldest := q.digest()
	return oldest >= from && (digest == q.shared.digests[0].Load() || digest == q.shared.digests[1].Load())
}

// mendLoans follows the journal's repair. If the head has gone back, the messages that
// were on loan are queued again.
func (q *Queue) mendLoans(rewound bool) {
	counted := q.loanCount().open()
	head := q.log.Head.Load().Count()
	if rewound {
		head = 0
	}
	q.keepLoansBefore(head)
	q.noteLosses(counted)
	q.repairHead()
}

// unsettled returns the cursor before the oldest message that is queued or on loan.
func (q *Queue) unsettled() (oldest journal.Cursor, ok bool) {
	if q.lockHead(context.Background(), wait.Brief) != nil {
		return oldest, false
	}
	defer q.headGuard.Unlock()
	_, head := q.log.Head.Snapshot()
	oldest = head
	for i := range countedLoans(q.Handle.Block, true) {
		if c := q.loanCell(i); c.Number < oldest.Count {
			oldest, oldest.Tally = c.Start(), head.Tally
		}
	}
	return oldest, true
}
