package queue

import (
	"errors"
	"iter"
	"math"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/spool"
)

// Invariants:
//   - A loan is a cell that points into the log. Its state is attempts << 40 |
//     holder: 0 if the cell is free, and with no holder if the loan has returned.
//     Each change of state is one store, under the head guard.
//   - The count of loans and the pins on segments follow from the cells. A pin is
//     made before its cell and removed after it, so a death leaves too many, and
//     the next holder of the guard counts again.
//   - The cell is filled before the head commits. After a death in between, it
//     names a message that is still queued, and the recount frees it.
//   - A holder that dies or closes leaves a stale Ref. The next receiver returns
//     the loan, and a sleeping one is watching for that.

type loanCell struct {
	state    atomic.Uint64
	number   uint64
	position uint64
	segment  uint32
	size     uint32
}

const (
	attemptOne  = 1 << control.RefBits
	maxAttempts = 1<<(64-control.RefBits) - 1
)

// A loanCount is changes << 40 | returned << 20 | open. Open includes returned.
type loanCount uint64

const loanBits = 20

func (c loanCount) open() int     { return int(c % (1 << loanBits)) }
func (c loanCount) returned() int { return int(c >> loanBits % (1 << loanBits)) }

func (q *Queue) loanCount() loanCount { return loanCount(q.shared.loans.Load()) }

func (q *Queue) countLoans(open, returned int) {
	q.shared.loans.Add(uint64(1<<(2*loanBits) + int64(returned)<<loanBits + int64(open)))
	fault.Point("loan.counted")
}

func loanCells(b *control.Block) control.Table[loanCell] {
	return control.TableOf[loanCell](b, control.LoanTable)
}

// openLoans yields each cell that is in use, and its holder, or 0.
func openLoans(b *control.Block) iter.Seq2[int, control.Ref] {
	return func(yield func(int, control.Ref) bool) {
		cells := loanCells(b)
		for i := range cells.Len() {
			if state := cells.At(i).state.Load(); state != 0 && !yield(i, control.RefIn(state)) {
				return
			}
		}
	}
}

func (q *Queue) loanCell(i int) *loanCell { return loanCells(q.Block).At(i) }

// A Loan is a message that this handle has borrowed. It must be settled once.
type Loan struct{ cell int }

func (q *Queue) freeLoanCell() (int, error) {
	i, err := loanCells(q.Block).Claim(q.Handle, int(q.shared.loanHint%(1<<control.IndexBits)), func(_ int, c *loanCell) bool {
		return c.state.Load() == 0
	})
	q.shared.loanHint = uint32(i)
	return i, err
}

// eachSegment visits the segments that a loan's message lies in.
func (q *Queue) eachSegment(c *loanCell, visit func(spool.Segment)) {
	if p, err := q.spool.InLog(c.position, c.segment); err == nil && int64(c.size) <= q.MaxSize+codec.MaxHeader {
		// Damage shows when the message is read.
		_ = q.spool.Walk(&p, entrySize+room(int(c.size)), func(seg spool.Segment, _ []byte) { visit(seg) })
	}
}

func (q *Queue) openLoan(cell int, number uint64, at spool.Place, size uint32) Loan {
	c := q.loanCell(cell)
	c.number, c.position, c.segment, c.size = number, at.Position, at.Segment.Index, size
	q.eachSegment(c, func(seg spool.Segment) { seg.Pin(1) })
	fault.Point("loan.pinned")
	c.state.Store(attemptOne | uint64(q.Ref))
	fault.Point("loan.opened")
	q.countLoans(1, 0)
	q.lent.Add(1)
	return Loan{cell}
}

func (q *Queue) closeLoan(cell, wasReturned int) {
	c := q.loanCell(cell)
	q.shared.loanHint = min(q.shared.loanHint, uint32(cell))
	c.state.Store(0)
	fault.Point("loan.closed")
	q.eachSegment(c, func(seg spool.Segment) { seg.Pin(-1) })
	c.number = math.MaxUint64 // so that a damaged state cannot bring the message back
	fault.Point("loan.unpinned")
	q.countLoans(-1, -wasReturned)
}

func (q *Queue) returnLoan(cell int) {
	q.loanCell(cell).state.And(^uint64(attemptOne - 1))
	fault.Point("loan.returned")
	q.countLoans(0, 1)
}

// Settle ends a loan: the message is done with, or else it returns.
func (q *Queue) Settle(l Loan, done bool) error {
	if err := q.Enter(); err != nil {
		return err
	}
	defer q.Exit()
	if q.Gone() {
		return errs.Gone
	}
	if err := q.lockHead(control.Doggedly); err != nil {
		return err
	}
	if q.lent.Add(-1); done {
		q.closeLoan(l.cell, 0)
	} else {
		q.returnLoan(l.cell)
	}
	q.unlockHead()
	if !done || q.shared.tail.load()&sealed != 0 {
		q.Wake(control.Takers)
	}
	return nil
}

// takeReturned takes the oldest loan that has returned.
func (q *Queue) takeReturned(r *Receipt) (ok bool, err error) {
	oldest := -1
	for i, holder := range openLoans(q.Block) {
		if holder == 0 && (oldest < 0 || q.loanCell(i).number < q.loanCell(oldest).number) {
			oldest = i
		}
	}
	if oldest < 0 {
		q.recountLoans()
		return false, nil
	}
	c := q.loanCell(oldest)
	if !r.drop {
		if err = q.readLoan(c, r); err != nil && !errors.Is(err, errs.Corrupt) {
			return false, err
		}
	}
	r.Attempt = int(min(c.state.Load()/attemptOne+1, maxAttempts))
	if r.Borrow && err == nil {
		c.state.Store(uint64(r.Attempt)*attemptOne | uint64(q.Ref))
		fault.Point("loan.renewed")
		q.countLoans(0, -1)
		q.lent.Add(1)
		r.Loan = Loan{oldest}
		return true, nil
	}
	if q.closeLoan(oldest, 1); r.drop || err != nil {
		q.shared.lostLoans.Add(1)
	}
	return err == nil, err
}

func (q *Queue) readLoan(c *loanCell, r *Receipt) error {
	p, err := q.spool.InLog(c.position, c.segment)
	if err != nil {
		return err
	}
	e, ok := q.soundEntry(&p)
	if !ok || e.number != uint32(c.number) {
		return errs.Because(errs.Corrupt, "the header of a returned message fails its checksum")
	}
	r.Form, r.PID = e.form, int(e.pid)
	r.Data, err = q.readBytes(&p, &e, r.Data[:0])
	return err
}
