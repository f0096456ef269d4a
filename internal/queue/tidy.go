package queue

import "time"

const (
	// A mailbox in steady use drains all the time, and would pay dearly to give
	// its space back each time. It keeps up to warmMost until it has been idle.
	warmMost = 32 << 20
	idleTime = 250 * time.Millisecond
)

// tidy gives space back if the mailbox has drained, and leaves the next time to
// a timer.
func (q *Queue) tidy() {
	if q.tidying.Load() && q.spool.Warm() <= warmMost || !q.spool.Untidy() || !q.drained() {
		return
	}
	q.spool.Trim()
	if q.tidying.CompareAndSwap(false, true) {
		q.tidyWhenIdle(q.shared.head.load())
	}
}

func (q *Queue) tidyWhenIdle(seen endWord) {
	time.AfterFunc(idleTime, func() {
		if q.Enter() != nil {
			return
		}
		defer q.Exit()
		if head := q.shared.head.load(); head != seen {
			q.tidyWhenIdle(head)
			return
		}
		q.tidying.Store(false)
		if q.spool.Untidy() {
			q.spool.Trim()
		}
	})
}
