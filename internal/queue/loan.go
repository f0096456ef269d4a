package queue

import (
	"context"
	"iter"
	"math"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/wait"
)

// Invariants:
//   - A loan is a cell that points into the log. Its state is attempts << 40 |
//     holder: 0 if the cell is free, and with no holder if the loan has returned.
//     Each change of state is one store, under the head guard.
//   - The count of loans and the pins on the log follow from the cells. A pin is
//     made before its cell and removed after it, so a death leaves too many, and
//     the next holder of the guard counts again.
//   - The cell is filled before the head commits. After a death in between, it
//     names a message that is still queued, and the recount frees it.
//   - A holder that dies or closes leaves a stale Ref. The next receiver returns
//     the loan, and a sleeping one is watching for that.

type loanCell struct {
	state atomic.Uint64
	journal.Span
	// uncounted is the cell's attempt if that one does not count. It has the message's
	// number too, since the first release neither reads nor clears it.
	uncounted uint64
}

func (c *loanCell) attempt() uint64 { return c.Number<<attemptBits | c.state.Load()/attemptOne }

const (
	attemptOne  = 1 << block.RefBits
	attemptBits = 64 - block.RefBits
	maxAttempts = 1<<attemptBits - 1
)

// A loanCount is changes << 40 | returned << 20 | open. Open includes returned.
type loanCount uint64

const loanBits = 20

func (c loanCount) open() int       { return int(c % (1 << loanBits)) }
func (c loanCount) returned() int   { return int(c >> loanBits % (1 << loanBits)) }
func (c loanCount) changes() uint64 { return uint64(c >> (2 * loanBits)) }

func (q *Queue) loanCount() loanCount { return loanCount(q.shared.loans.Load()) }

func (q *Queue) countLoans(open, returned int) {
	before := q.loanCount()
	q.shared.loans.Add(uint64(1<<(2*loanBits) + int64(returned)<<loanBits + int64(open)))
	fault.Point("loan.counted")
	q.noteChange(before, returned > 0)
}

func loanCells(b *block.Block) block.Table[loanCell] {
	return block.TableOf[loanCell](b, block.LoanTable)
}

// openLoans yields each cell that is in use, and its holder, or 0.
func openLoans(b *block.Block) iter.Seq2[int, block.Ref] {
	return func(yield func(int, block.Ref) bool) {
		cells := loanCells(b)
		for i := range cells.Len() {
			if state := cells.At(i).state.Load(); state != 0 && !yield(i, block.RefIn(state)) {
				return
			}
		}
	}
}

// countedLoans is openLoans, but stops when it has seen as many as are counted, if the
// count can be trusted. So it does not cost more for there having once been many.
func countedLoans(b *block.Block, guardIsOurs bool) iter.Seq2[int, block.Ref] {
	return func(yield func(int, block.Ref) bool) {
		word := &block.Body[shared](b).loans
		count := word.Load()
		left := loanCount(count).open()
		done := func() bool {
			holder, abandoned := wait.GuardState(b, HeadGuard)
			return left == 0 && (guardIsOurs || holder == 0 && !abandoned && word.Load() == count)
		}
		if done() {
			return
		}
		for i, holder := range openLoans(b) {
			if left--; !yield(i, holder) || left == 0 && done() {
				return
			}
		}
	}
}

func (q *Queue) loanCell(i int) *loanCell { return loanCells(q.Handle.Block).At(i) }

// A Loan is a message that this handle has borrowed. It must be settled once.
type Loan struct{ cell int }

func (q *Queue) freeLoanCell() (int, error) {
	i, err := loanCells(q.Handle.Block).Claim(&q.Handle.Attachment, int(q.shared.loanHint%(1<<block.IndexBits)), func(_ int, c *loanCell) bool {
		return c.state.Load() == 0
	})
	q.shared.loanHint = uint32(i)
	return i, err
}

// openLoan lends m, which was read at the head.
func (q *Queue) openLoan(cell int, head journal.Word, m *journal.Message) Loan {
	var at journal.Cursor
	q.log.Head.Current(head, &at)
	c := q.loanCell(cell)
	c.Span, c.uncounted = journal.SpanOf(&at, m), 0
	q.log.Pin(&c.Span, 1)
	fault.Point("loan.pinned")
	q.openOrClose(c, attemptOne|uint64(q.Handle.Ref))
	fault.Point("loan.opened")
	q.countLoans(1, 0)
	q.lent.Add(1)
	return Loan{cell}
}

func (q *Queue) closeLoan(cell, wasReturned int) {
	c := q.loanCell(cell)
	q.shared.loanHint = min(q.shared.loanHint, uint32(cell))
	q.openOrClose(c, 0)
	fault.Point("loan.closed")
	q.log.Pin(&c.Span, -1)
	c.Number = math.MaxUint64 // so that a damaged state cannot bring the message back
	fault.Point("loan.unpinned")
	q.countLoans(-1, -wasReturned)
}

// An Outcome says how a loan ends.
type Outcome int

// The outcomes.
const (
	Done     Outcome = iota
	Requeued         // it returns
	Unused           // it returns, and the attempt does not count
)

// Settle ends a loan.
func (q *Queue) Settle(l Loan, outcome Outcome) error {
	if err := q.Handle.Enter(); err != nil {
		return err
	}
	defer q.Handle.Exit()
	if q.Handle.Gone() {
		return errs.Gone
	}
	if err := q.lockHead(context.Background(), wait.Unfailing); err != nil {
		return err
	}
	if c := q.loanCell(l.cell); outcome == Unused {
		c.uncounted = c.attempt()
	}
	if q.lent.Add(-1); outcome == Done {
		q.closeLoan(l.cell, 0)
	} else {
		q.returnLoan(l.cell)
	}
	q.unlockHead()
	if outcome != Done || q.log.Tail.Load()&journal.Sealed != 0 {
		q.lines.Wake(wait.Takers)
	}
	return nil
}
