package queue

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/journal"
)

// Loans that have returned are taken again oldest first. Finding the oldest needs a scan
// of the cells, so each handle keeps what it found for as long as no other loan returns.
//
// The shared word returns is epoch << 24 | the loan count's changes, as of the last
// change that kept the word up. The epoch rises at each return, and at any change that
// finds the word behind, as after the first release or a death has made one.

// returnedLoans is one handle's list of the returned loans, as of an epoch.
type returnedLoans struct {
	epoch  uint64
	known  bool
	loans  []returnedLoan
	sorted bool // by newestFirst
}

type returnedLoan struct {
	number uint64
	cell   int
}

func newestFirst(a, b returnedLoan) int { return cmp.Compare(b.number, a.number) }

func (r *returnedLoans) add(l returnedLoan) {
	n := len(r.loans)
	r.loans, r.sorted = append(r.loans, l), r.sorted && (n == 0 || newestFirst(r.loans[n-1], l) <= 0)
}

func (q *Queue) isReturned(l returnedLoan) bool {
	c := q.loanCell(l.cell)
	return c.Number == l.number && c.state.Load() != 0 && block.RefIn(c.state.Load()) == 0
}

const changeBits = 64 - 2*loanBits

// noteChange keeps the word returns up with a change to the count of loans.
func (q *Queue) noteChange(before loanCount, someReturned bool) {
	word := q.shared.returns.Load()
	epoch := word >> changeBits
	if someReturned || word%(1<<changeBits) != before.changes() {
		epoch++
	}
	q.shared.returns.Store(epoch<<changeBits | q.loanCount().changes())
}

func (q *Queue) knowsReturned() bool {
	return q.returned.known && q.shared.returns.Load() == q.returned.epoch<<changeBits|q.loanCount().changes()
}

func (q *Queue) returnLoan(cell int) {
	knew, c := q.knowsReturned(), q.loanCell(cell)
	c.state.And(^uint64(attemptOne - 1))
	fault.Point("loan.returned")
	if q.countLoans(0, 1); knew {
		q.returned.epoch++
		q.returned.add(returnedLoan{c.Number, cell})
	}
}

// oldestReturned returns that loan's cell, or -1 if there is none.
func (q *Queue) oldestReturned() int {
	r := &q.returned
	if !q.knowsReturned() {
		q.noteChange(q.loanCount(), false)
		r.epoch, r.known, r.loans = q.shared.returns.Load()>>changeBits, true, r.loans[:0]
		for i, holder := range countedLoans(q.Handle.Block, true) {
			if holder == 0 {
				r.loans = append(r.loans, returnedLoan{q.loanCell(i).Number, i})
			}
		}
		r.sorted = false
	}
	if !r.sorted {
		slices.SortFunc(r.loans, newestFirst)
		r.sorted = true
	}
	for ; len(r.loans) > 0; r.loans = r.loans[:len(r.loans)-1] { // past those that have been taken again
		if oldest := r.loans[len(r.loans)-1]; q.isReturned(oldest) {
			return oldest.cell
		}
	}
	return -1
}

// takeReturned takes the oldest loan that has returned.
func (q *Queue) takeReturned(r *Receipt) (ok bool, err error) {
	oldest := q.oldestReturned()
	if oldest < 0 {
		q.recountLoans()
		return false, nil
	}
	c := q.loanCell(oldest)
	if r.Mode != journal.Skip {
		if err = q.reader.Again(c.Start(), r.Mode, &r.Message); err != nil && !errors.Is(err, errs.Corrupt) {
			return false, err
		}
	}
	if r.Attempt = int(c.state.Load() / attemptOne); c.uncounted != c.attempt() {
		r.Attempt = min(r.Attempt+1, maxAttempts)
	}
	if r.Mode.Keeps() && err == nil {
		c.uncounted = 0
		c.state.Store(uint64(r.Attempt)*attemptOne | uint64(q.Handle.Ref))
		fault.Point("loan.renewed")
		q.countLoans(0, -1)
		q.lent.Add(1)
		q.returned.loans = q.returned.loans[:len(q.returned.loans)-1] // or each retry would lengthen it
		r.Loan = Loan{oldest}
		return true, nil
	}
	if q.closeLoan(oldest, 1); r.Mode == journal.Skip || err != nil {
		q.shared.lostLoans.Add(1)
	}
	return err == nil, err
}
