package journal

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// Most messages of a fast stream are short: they lie whole in the segment that the one before
// lay in. These two functions move such a message in two thirds of the instructions that
// the general steps take. They make the same stores, and commit with the same one, so a death
// leaves the same behind. For any other message they commit nothing, and report false.

// isShort reports whether a message of the given size, at a position, ends inside its segment.
func isShort(position, size uint64) bool {
	return position%spool.SegmentSize&^(entrySize-1)+size <= spool.SegmentSize-2*entrySize
}

// AppendShort is Stage and Commit for a short message, in a log that has no pipe and is not durable.
func (j *Journal) AppendShort(w Word, m *codec.Message, limit uint64) bool {
	at, size := &j.Tail.cursors[w&side], len(m.Data)
	if !isShort(at.position, uint64(size)) || m.More != nil || w&Sealed != 0 ||
		j.appending.Index != at.segment || j.appending.Bytes == nil || int64(limit-at.bytes) < int64(size) {
		return false
	}
	var proof uint32
	if j.checked {
		proof = block.Checksum(0, m.Data)
	}
	stored, rest := entryIn(&j.appending, at.position)
	stored.size, stored.number, stored.pid, stored.form = uint32(size), uint32(w.Count()), uint32(block.PID), m.Form
	stored.flags, stored.link, stored.call, stored.proof = 0, 0, 0, proof
	stored.sum = j.checksumOfEntry(stored, at.position)
	next := j.Tail.prepareOne(w, size)
	copy(rest, m.Data)
	sys.PrefetchToWrite(rest, lookAhead)
	fault.Point("tail.staged-short")
	race.Release(j.id)
	ok := j.Tail.Swap(w, next)
	fault.Point("tail.committed-short")
	return ok
}

// TakeShort is Read and MoveHead for a short message that is not a call. It shows use the bytes
// where they lie, and leaves the message if use refuses it. That message must have been committed.
func (r *Reader) TakeShort(use func(codec.Form, []byte) bool) bool {
	j := r.j
	w := j.Head.Load()
	at := &j.Head.cursors[w&side]
	if r.segment.Index != at.segment || r.segment.Bytes == nil {
		return false
	}
	e, data := entryIn(&r.segment, at.position)
	if !isShort(at.position, uint64(e.size)) || e.call != 0 || e.flags > piped || e.number != uint32(w.Count()) || e.sum != j.checksumOfEntry(e, at.position) {
		return false
	}
	sys.Prefetch(data, lookAhead)
	if data = data[:e.size]; e.flags == piped {
		var err error
		if data, err = j.frameOf(e); err != nil {
			return false
		}
	} else if j.checked && (w.Count() < j.restart.Count || block.Checksum(0, data) != e.proof) {
		return false
	}
	if !use(e.form, data) {
		return false
	}
	next := j.Head.prepareOne(w, len(data))
	fault.Point("head.staged-short")
	j.Head.Word.Store(uint64(next))
	fault.Point("head.committed-short")
	return true
}

// prepareOne is prepare for the cursor after one short message.
func (e *End) prepareOne(w Word, size int) Word {
	at, s := &e.cursors[w&side], &e.cursors[w&side^side]
	s.position, s.bytes, s.tally, s.segment = at.position+uint64(entrySize+padded(size)), at.bytes+uint64(size), at.tally, at.segment
	s.sum = mix(w.Count()+1, s.position, s.bytes, s.tally, uint64(s.segment))
	return w.Advanced(1)
}
