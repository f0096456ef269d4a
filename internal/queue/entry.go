package queue

import (
	"slices"
	"unsafe"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/spool"
)

// An entry heads each message in the log, and room for the message's bytes
// follows it. Entries are aligned to their size, so none spans two segments.
type entry struct {
	size   uint32
	number uint32 // the low bits of the message's number
	pid    uint32
	form   codec.Form
	flags  entryFlags
	_      uint16
	call   uint64 // or 0
	proof  uint32 // a frame number, or in a persistent mailbox the CRC-32C of the bytes
	sum    uint32
}

const entrySize = 32

type entryFlags uint8

const (
	piped   entryFlags = 1 << iota // the bytes are in frame proof; their room waits for a loan
	spilled                        // the pipe was full, perhaps of frames before proof that nobody will ask for
)

func room(size int) int { return (size + entrySize - 1) &^ (entrySize - 1) }

func entryAt(p *spool.Place) *entry { return (*entry)(unsafe.Pointer(&p.Rest()[:entrySize][0])) }

// checksum takes in the mailbox and the position, so that neither an old entry
// nor a message's own bytes can pass for an entry here.
func (e *entry) checksum(id, position uint64) uint32 {
	return mix(id+position, uint64(e.size)<<32|uint64(e.number), uint64(e.pid)<<32|uint64(e.proof), uint64(e.form)<<8|uint64(e.flags), e.call)
}

// fill writes a message's entry, which counts for nothing until the tail commits.
func (q *Queue) fill(e *entry, position uint64, number uint32, m *codec.Message, call uint64, flags entryFlags, proof uint32) {
	if q.Persistent() {
		proof = control.Checksum(0, m.Data)
		for _, part := range m.More {
			proof = control.Checksum(proof, part)
		}
	}
	e.size, e.number, e.pid = uint32(m.Size()), number, uint32(control.PID())
	e.form, e.flags, e.call, e.proof = m.Form, flags, call, proof
	e.sum = e.checksum(q.ID, position)
}

// appendBytes moves p past the entry that was just filled, and the message's room.
func (q *Queue) appendBytes(p *spool.Place, m *codec.Message, flags entryFlags) error {
	size := room(m.Size())
	if flags&piped != 0 {
		return q.spool.Append(p, nil, entrySize+size)
	}
	if err := q.spool.Append(p, nil, entrySize); err != nil {
		return err
	}
	return q.appendMessage(p, m, size)
}

// appendMessage writes m, and moves p on by size bytes, which is no less.
func (q *Queue) appendMessage(p *spool.Place, m *codec.Message, size int) error {
	data := m.Data
	for _, next := range m.More {
		if err := q.spool.Append(p, data, len(data)); err != nil {
			return err
		}
		data, size = next, size-len(data)
	}
	return q.spool.Append(p, data, size)
}

// soundEntry returns the entry at p, and whether it is one.
func (q *Queue) soundEntry(p *spool.Place) (entry, bool) {
	if p.Position%entrySize != 0 {
		return entry{}, false
	}
	e := *entryAt(p)
	return e, e.sum == e.checksum(q.ID, p.Position) && int64(e.size) <= q.MaxSize+codec.MaxHeader
}

// readBytes appends the bytes of the entry at p to dst, and moves p past them.
func (q *Queue) readBytes(p *spool.Place, e *entry, dst []byte) ([]byte, error) {
	dst = slices.Grow(dst, int(e.size))[:e.size]
	err := q.spool.Read(p, nil, entrySize)
	if err == nil {
		err = q.spool.Read(p, dst, room(int(e.size)))
	}
	if err == nil && q.Persistent() && control.Checksum(0, dst) != e.proof {
		err = errs.Because(errs.Corrupt, "a message of %d bytes fails its checksum", e.size)
	}
	return dst, err
}

// skipDamage moves the head past a damaged message, to the next sound entry.
func (q *Queue) skipDamage(head snapshot) {
	tail := q.shared.tail.snapshot()
	next, lost := tail.cursor, tail.count()-head.count()
	p, err := q.spool.InLog(head.position, head.segment)
	for err == nil && p.Position+entrySize < tail.position {
		if err = q.spool.Read(&p, nil, entrySize); err != nil {
			break
		}
		e, ok := q.soundEntry(&p)
		if n := uint64(e.number - uint32(head.count())); ok && n > 0 && n < lost {
			// Their sizes are lost with them, so the count of bytes is close, not exact.
			skipped := p.Position - head.position - n*entrySize
			next, lost = cursor{position: p.Position, segment: p.Segment.Index, bytes: min(head.bytes+skipped, tail.bytes)}, n
			break
		}
	}
	q.commitHead(q.shared.head.prepare(head.endWord, lost, next.position, next.segment, next.bytes, head.tally+lost))
}
