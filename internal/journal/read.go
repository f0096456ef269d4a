package journal

import (
	"slices"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/buffers"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Mode says what Read does with a message's bytes.
type Mode uint8

const (
	// Copy appends them to the Data of the Message.
	Copy Mode = iota
	// Keep is Copy for a message that may be read again. Bytes that came by pipe are put
	// in the log, where they can stay.
	Keep
	// InPlace is Keep, but gives the buffer itself as Data if the bytes lie in one.
	InPlace
	// Skip passes over them.
	Skip
)

// Keeps reports whether a message that is read in this mode may be read again.
func (m Mode) Keeps() bool { return m == Keep || m == InPlace }

// A Message is one that was read.
type Message struct {
	// Before a read, Data is the memory to use.
	codec.Message
	Extras
	PID int
}

// A Reader reads a log, for one goroutine at a time. With the pipe lane, only whoever
// moves the head may read a message for the first time.
type Reader struct {
	j       *Journal
	segment spool.Segment
}

// Reader returns a new reader.
func (j *Journal) Reader() Reader { return Reader{j: j} }

// View is Read with no copy, for the usual message: one that is not a call, has no checksum, and
// lies whole in the segment that was read last. It returns the bytes, which are good until the head
// moves, and leaves the Data of m alone. For any other message it does nothing, and reports false.
func (r *Reader) View(c *Cursor, m *Message) (data []byte, ok bool) {
	if r.j.checked || r.segment.Index != c.Segment || r.segment.Bytes == nil {
		return nil, false
	}
	e, rest := entryIn(&r.segment, c.Position)
	size := e.size // read once, since a lossy reader's entry may change under it
	if e.flags != 0 || e.call != 0 || size > r.j.largest || padded(int(size)) >= len(rest) || e.number != uint32(c.Count) || e.sum != r.j.checksumOfEntry(e, c.Position) {
		return nil, false
	}
	m.Form, m.PID, m.Call, m.Buffer = e.form, int(e.pid), 0, 0
	c.Count, c.Position, c.Bytes = c.Count+1, c.Position+uint64(entrySize+padded(int(size))), c.Bytes+uint64(size)
	sys.Prefetch(rest, lookAhead)
	return rest[:size], true
}

// Read fills m from the message at c, which has been committed, and moves c past it.
// After an error c is as it was. If that is errs.Corrupt, SkipDamage finds the next.
func (r *Reader) Read(c *Cursor, mode Mode, m *Message) error {
	data, ok := r.View(c, m)
	if !ok {
		return r.readOther(c, mode, m)
	}
	if mode != Skip {
		m.Data = append(m.Data[:0], data...)
	}
	return nil
}

// readOther is Read for a message that View cannot show.
func (r *Reader) readOther(c *Cursor, mode Mode, m *Message) (err error) {
	j := r.j
	if r.segment.Index != c.Segment || r.segment.Bytes == nil {
		if err := j.enter(&r.segment, c, sys.Read); err != nil {
			return err
		}
	}
	stored, rest := entryIn(&r.segment, c.Position)
	e := new(*stored)
	if e.sum != j.checksumOfEntry(e, c.Position) || e.number != uint32(c.Count) || e.size > j.largest {
		m.Call = 0
		return errs.Because(errs.Corrupt, "the header of message %d fails its checksum", c.Count+1)
	}
	m.Form, m.PID, m.Call, m.Buffer = e.form, int(e.pid), e.call, 0
	sys.Prefetch(rest, lookAhead)
	p, data, room := spool.Place{Position: c.Position, Segment: r.segment}, rest, padded(int(e.size))
	switch simple := room < len(rest) && (e.flags == 0 || e.flags == piped && mode == Copy); {
	case !simple:
		err = j.readParts(&p, e, mode, m)
	case e.flags == piped:
		data, err = j.frameOf(e)
		fallthrough
	default:
		if p.Position += uint64(entrySize + room); err == nil && mode != Skip {
			m.Data = append(m.Data[:0], data[:e.size]...)
		}
	}
	if err != nil {
		return err
	}
	if j.checked && mode != Skip && block.Checksum(0, m.Data) != e.proof {
		if mode == InPlace && m.Buffer != 0 {
			m.Data = nil // which is not the caller's to reuse
		}
		return errs.Because(errs.Corrupt, "a message of %d bytes fails its checksum", e.size)
	}
	c.Count, c.Position, c.Segment, c.Bytes = c.Count+1, p.Position, p.Segment.Index, c.Bytes+uint64(e.size)
	if c.Count == j.restart.Count {
		c.Position, c.Segment, c.Bytes = j.restart.Position, j.restart.Segment, j.restart.Bytes
	}
	return nil
}

// readParts is for a message whose bytes do not simply follow its entry in one segment.
func (j *Journal) readParts(p *spool.Place, e *entry, mode Mode, m *Message) (err error) {
	var elsewhere []byte
	switch {
	case e.flags&referenced != 0 && j.buffers == nil:
		err = errs.Because(errs.Corrupt, "a message names a buffer, and there are none")
	case e.flags&referenced != 0 && mode != Skip:
		m.Buffer = buffers.Index(e.link)
		elsewhere, err = j.buffers.Bytes(m.Buffer, int(e.size), sys.Read)
	case e.flags&(piped|spilled) != 0:
		elsewhere, err = j.frameOf(e)
	}
	if err == nil {
		err = j.spool.Read(p, nil, entrySize)
	}
	switch {
	case err != nil:
		return err
	case mode == Skip:
	case e.flags&(piped|referenced) == 0:
		return j.readBytes(p, int(e.size), e.room(), &m.Message)
	case m.Buffer != 0 && mode == InPlace:
		m.Data = elsewhere
	default:
		if m.Data = append(m.Data[:0], elsewhere...); mode != Copy && e.flags&piped != 0 {
			return j.spool.Walk(p, e.room(), func(_ spool.Segment, part []byte) { elsewhere = elsewhere[copy(part, elsewhere):] })
		}
	}
	return j.spool.Read(p, nil, e.room())
}

// readBytes gives m the length bytes at p, and moves p on by size, which is no less.
func (j *Journal) readBytes(p *spool.Place, length, size int, m *codec.Message) (err error) {
	if length > cap(m.Data) && length > spool.SegmentSize {
		m.Data, err = j.spool.ReadNew(p, length, size)
		return err
	}
	m.Data = slices.Grow(m.Data[:0], length)[:length]
	return j.spool.Read(p, m.Data, size)
}

// Again is Read in mode Keep or InPlace for a message that was read in one of those before.
func (r *Reader) Again(c Cursor, mode Mode, m *Message) error {
	j := r.j
	if err := j.enter(&r.segment, &c, sys.Read); err != nil {
		return err
	}
	stored, _ := entryIn(&r.segment, c.Position)
	e := *stored
	if e.flags&(piped|spilled) == 0 || !j.isSound(&e, c.Position) || e.number != uint32(c.Count) {
		return r.Read(&c, mode, m)
	}
	e.flags, m.Form, m.PID, m.Extras = 0, e.form, int(e.pid), Extras{}
	return j.readParts(&spool.Place{Position: c.Position, Segment: r.segment}, &e, mode, m)
}

// SizeAt returns the size of the message at c, or 0 if it cannot be read.
func (j *Journal) SizeAt(c Cursor) int {
	var seg spool.Segment
	if j.enter(&seg, &c, sys.Read) == nil {
		if e, _ := entryIn(&seg, c.Position); j.isSound(e, c.Position) {
			return int(e.size)
		}
	}
	return 0
}

// Extent returns the positions of the first and the last segment that a read of the message
// at c may touch, if it has the given size.
func (c *Cursor) Extent(size int) (first, last uint64) {
	return c.Position &^ (spool.SegmentSize - 1), (c.Position + uint64(entrySize+padded(size))) &^ (spool.SegmentSize - 1)
}

// MoveHead commits c as the head, whose word is w.
func (j *Journal) MoveHead(w Word, c *Cursor) {
	next := j.Head.prepare(w, c)
	fault.Point("head.staged")
	j.Head.Word.Store(uint64(next))
	fault.Point("head.committed")
}

// SkipDamage moves c, where a read failed, to the next sound entry or else to the tail.
// It adds the messages that it passes to the cursor's Tally.
func (j *Journal) SkipDamage(c *Cursor) {
	_, next := j.Tail.Snapshot()
	if c.Count < j.restart.Count {
		next = j.restart
	}
search:
	for p := range j.spool.Surviving(c.Position&^(entrySize-1), next.Position, c.Segment) {
		for end := min(p.Position+uint64(len(p.Rest())), next.Position); p.Position < end; p.Position += entrySize {
			e, _ := entryIn(&p.Segment, p.Position)
			n := uint64(e.number - uint32(c.Count))
			// None is lost if the cursor only had the wrong place, as after an entry that a killed sender left.
			if n < next.Count-c.Count && (n > 0 || p.Segment.Index != c.Segment || p.Position > c.Position) && j.isSound(e, p.Position) {
				// Their sizes are lost with them, so the count of bytes is close, not exact.
				bytes := min(c.Bytes+p.Position-c.Position-n*entrySize, next.Bytes)
				next = Cursor{Count: c.Count + n, Position: p.Position, Bytes: bytes, Segment: p.Segment.Index}
				break search
			}
		}
	}
	next.Tally = c.Tally + next.Count - c.Count
	*c = next
}
