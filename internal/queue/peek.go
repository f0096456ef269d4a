package queue

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/wait"
)

// Peek shows visit what is queued in a persistent mailbox, returned loans first, and takes
// nothing. Each message is good until visit returns, and no guard is held meanwhile. So a
// message that a receiver takes first is left out, and so is one sent after Peek began.
//
// It goes on past a damaged message, and gives that error at the end.
func (q *Queue) Peek(visit func(codec.Message) bool) (err error) {
	if !q.Persistent() {
		return errs.Because(errs.NotOwner, "only a persistent mailbox can be peeked at")
	}
	if err := q.Handle.Enter(); err != nil {
		return err
	}
	defer q.Handle.Exit()
	ctx := context.Background()
	if err := q.recall(ctx, wait.Patient); err != nil {
		return err
	}
	p := peek{q: q, end: q.log.Tail.Load().Count()}
	for i, holder := range openLoans(q.Handle.Block) {
		if holder == 0 {
			p.loans = append(p.loans, returnedLoan{q.loanCell(i).Number, i})
		}
	}
	slices.SortFunc(p.loans, newestFirst)
	var damage error
	for len(p.loans) > 0 || p.at.Count < p.end {
		if err := q.lockHead(ctx, wait.Patient); err != nil {
			return err
		}
		found, err := p.next()
		q.headGuard.Unlock()
		if err != nil && !errors.Is(err, errs.Corrupt) {
			return err
		}
		if damage = cmp.Or(damage, err); found && !visit(p.message.Message) {
			break
		}
	}
	return damage
}

type peek struct {
	q       *Queue
	loans   []returnedLoan
	at      journal.Cursor
	end     uint64
	message journal.Message
}

// next reads one more message, if it is still there. The caller holds the head guard.
func (p *peek) next() (found bool, err error) {
	q := p.q
	if n := len(p.loans); n > 0 {
		loan := p.loans[n-1]
		if p.loans = p.loans[:n-1]; !q.isReturned(loan) {
			return false, nil
		}
		err = q.reader.Again(q.loanCell(loan.cell).Start(), journal.Copy, &p.message)
		return err == nil, err
	}
	if _, head := q.log.Head.Snapshot(); head.Count >= p.at.Count {
		p.at = head
	}
	if p.at.Count >= p.end {
		return false, nil
	}
	if err = q.reader.Read(&p.at, journal.Copy, &p.message); errors.Is(err, errs.Corrupt) {
		q.log.SkipDamage(&p.at)
	}
	if p.message.Call != 0 {
		_, w := q.findCall(p.message.Call)
		return err == nil && w.phase() == queued && q.Handle.RecentlyAlive(w.party()), err
	}
	return err == nil, err
}
