package queue

import (
	"context"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/wait"
)

// These are Send and Receive for the usual message of a fast stream: it is short, no loan is
// open, and nobody is in the way. They hold the same guards, so a death leaves the same behind.
// In any other case they change nothing and report false, and the caller goes the long way.

// SendShort sends m if it can do so at once.
func (q *Queue) SendShort(ctx context.Context, m *codec.Message) (sent bool) {
	if !q.sendsShort || ctx.Err() != nil || q.Handle.Enter() != nil {
		return false
	}
	if q.owner.Unchanged() && q.lines.IsEmpty(wait.Givers) && q.tailGuard.GrabAlone() {
		if tail := q.log.Tail.Load(); q.loanCount().open() == 0 && (q.vacancies(tail, q.headSeen.Count, 0) > 0 || q.lookAtHead(wait.Patient, tail, 0) > 0) {
			sent = q.log.AppendShort(tail, m, q.headSeen.Bytes+uint64(q.Handle.MaxBytes))
		}
		if q.tailGuard.Unlock(); sent {
			q.lines.Wake(wait.Takers)
		}
	}
	q.Handle.Exit()
	return sent
}

// ReceiveShort takes the next message, if the last look at the tail showed one and use accepts
// it. Use runs under the head guard, and must not keep the bytes.
func (q *Queue) ReceiveShort(ctx context.Context, use func(codec.Form, []byte) bool) (taken bool) {
	if ctx.Err() != nil || q.Handle.Enter() != nil {
		return false
	}
	if q.backlogSeen() > 0 && !q.Handle.Gone() && q.mayReceive() && q.lines.IsEmpty(wait.Takers) && q.headGuard.GrabAlone() {
		if q.backlogSeen() > 0 && q.loanCount().open() == 0 {
			race.Acquire(q.Handle.ID)
			taken = q.reader.TakeShort(use)
		}
		q.unlockHead()
	}
	q.Handle.Exit()
	return taken
}
