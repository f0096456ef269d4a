package queue

import (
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
// any other case they change nothing and report false.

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

func (q *Queue) sendQuickly(m *codec.Message) bool {
	if q.Count == Rendezvous || q.Has(control.HasPipe) || !q.owner.Current(q.Handle) || !q.Open(control.Givers) || !q.tailGuard.Grab() {
		return false
	}
	tail := &q.shared.tail
	w := tail.load()
	c, size := &tail.cursors[w&side], len(m.Data)
	e, rest := q.entryIn(&q.tailSegment, c)
	ok := w&sealed == 0 && room(size) < len(rest) && q.loanCount().open() == 0 &&
		q.vacancies(w, q.headSeen.endWord, 0) > 0 && int64(c.bytes-q.headSeen.bytes)+int64(size) <= q.MaxBytes
	if ok {
		sys.PrefetchToWrite(rest, lookAhead)
		q.fill(e, c.position, uint32(w.count()), m, 0, 0, 0)
		copy(rest, m.Data)
		next := tail.prepare(w, 1, c.position+uint64(entrySize+room(size)), c.segment, c.bytes+uint64(size), c.tally)
		fault.Point("tail.staged-quickly")
		race.Release(q.ID)
		ok = tail.swap(w, next)
		fault.Point("tail.committed-quickly")
	}
	if q.tailGuard.Unlock(); ok {
		q.Wake(control.Takers)
	}
	return ok
}

func (q *Queue) receiveQuickly(r *Receipt) bool {
	head := &q.shared.head
	if r.Borrow || head.load().count() >= q.tailSeen.Load() || q.Gone() || !q.mayReceive() || !q.Open(control.Takers) || !q.headGuard.Grab() {
		return false
	}
	w := head.load()
	ok := w.count() < q.tailSeen.Load() && q.loanCount().open() == 0 && q.takeQuickly(w, r)
	q.unlockHead()
	return ok
}

func (q *Queue) takeQuickly(w endWord, r *Receipt) bool {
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
