package queue

import (
	"context"
	"unsafe"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// These are the steps of send.go and receive.go for the usual message of a stream:
// nobody is in the way, no loan is open, and it lies within one segment. They make
// the same stores in the same order, so a death leaves what it leaves there. In
// any other case they commit nothing and report false.

// lookAhead is how far beyond a message to fetch the log. Its lines were last used
// on another core, and take longer to come than several messages do to go.
const lookAhead = 1024

// entryIn returns the entry at a cursor, and the rest of its segment. It keeps the
// segment in last, for the next call.
func (q *Queue) entryIn(last *spool.Segment, c *cursor) (*entry, []byte) {
	if last.Bytes == nil || last.Index != c.segment {
		if *last, _ = q.spool.Segment(c.segment); last.Bytes == nil {
			return nil, nil
		}
	}
	at := c.position % spool.SegmentSize &^ (entrySize - 1)
	return (*entry)(unsafe.Pointer(&last.Bytes[at])), last.Bytes[at+entrySize:]
}

// mayTake reports whether a newcomer to a line may take one of n places or messages.
func (q *Queue) mayTake(line control.List, n int64) bool {
	return q.Plenty(n-1) || n > 0 && q.Open(line)
}

func (q *Queue) sendQuickly(ctx context.Context, m *codec.Message) bool {
	if q.Count == Rendezvous || q.Has(control.HasPipe) || ctx.Err() != nil || q.Enter() != nil {
		return false
	}
	ok := q.owner.Current(q.Handle) && q.tailGuard.Grab()
	if ok {
		ok = q.putQuickly(m)
		q.tailGuard.Unlock()
	}
	if ok {
		q.Wake(control.Takers)
	}
	q.Exit()
	return ok
}

func (q *Queue) putQuickly(m *codec.Message) bool {
	tail := &q.shared.tail
	w := tail.load()
	c, size := &tail.cursors[w&side], m.Size()
	e, rest := q.entryIn(&q.tailSegment, c)
	if w&sealed != 0 || room(size) >= len(rest) || m.More != nil || int64(c.bytes-q.headSeen.bytes)+int64(size) > q.MaxBytes ||
		q.loanCount().open() > 0 || !q.mayTake(control.Givers, q.vacancies(w, q.headSeen.endWord, 0)) {
		return false
	}
	sys.PrefetchToWrite(rest, lookAhead)
	q.fill(e, c.position, uint32(w.count()), m, 0, 0, 0)
	copy(rest, m.Data)
	next := tail.prepare(w, 1, c.position+uint64(entrySize+room(size)), c.segment, c.bytes+uint64(size), c.tally)
	fault.Point("tail.staged-quickly")
	race.Release(q.ID)
	ok := tail.swap(w, next)
	fault.Point("tail.committed-quickly")
	return ok
}

func (q *Queue) receiveQuickly(ctx context.Context, r *Receipt) bool {
	if r.Borrow || ctx.Err() != nil || q.Enter() != nil {
		return false
	}
	ok := q.mayTake(control.Takers, int64(q.tailSeen.Load()-q.shared.head.load().count())) &&
		!q.Gone() && q.mayReceive() && q.headGuard.Grab()
	if ok {
		ok = q.takeQuickly(r)
		q.unlockHead()
	}
	q.Exit()
	return ok
}

func (q *Queue) takeQuickly(r *Receipt) bool {
	w := q.shared.head.load()
	if w.count() >= q.tailSeen.Load() || q.loanCount().open() > 0 {
		return false
	}
	race.Acquire(q.ID)
	c := &q.shared.head.cursors[w&side]
	e, rest := q.entryIn(&q.headSegment, c)
	if e == nil || e.sum != e.checksum(q.ID, c.position) || e.number != uint32(w.count()) || e.call != 0 ||
		e.size >= spool.SegmentSize || room(int(e.size)) >= len(rest) {
		return false
	}
	sys.Prefetch(rest, lookAhead)
	data := rest[:e.size]
	if e.flags != 0 {
		frame, found, _ := q.seekFrame(e.proof)
		if e.flags != piped || !found || len(frame) != len(data) {
			return false
		}
		data = frame
	} else if q.Persistent() && control.Checksum(0, data) != e.proof {
		return false
	}
	r.Data = append(r.Data[:0], data...)
	r.Form, r.PID, r.Attempt = e.form, int(e.pid), 1
	q.commitHead(q.shared.head.prepare(w, 1, c.position+uint64(entrySize+room(len(data))), c.segment, c.bytes+uint64(len(data)), c.tally))
	return true
}
