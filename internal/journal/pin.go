package journal

import (
	"github.com/pipepost/pipepost/internal/buffers"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/spool"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Span says where one message lies, so that it can be pinned and read again after the
// head has passed it. It is stored.
type Span struct {
	Number   uint64
	position uint64
	segment  uint32
	size     uint32
	// Only objects of format 2 have these.
	bytes  uint64
	buffer buffers.Index
	_      [6]byte // so that it has one size for 32-bit and 64-bit programs
}

// SpanOf returns the span of m, which was read at c.
func SpanOf(c *Cursor, m *Message) Span {
	return Span{Number: c.Count, position: c.Position, segment: c.Segment, size: uint32(len(m.Data)), bytes: c.Bytes, buffer: m.Buffer}
}

// Start returns the cursor before the message.
func (s *Span) Start() Cursor {
	return Cursor{Count: s.Number, Position: s.position, Bytes: s.bytes, Segment: s.segment}
}

// visit shows each segment that a span lies in, and returns its buffer or 0.
func (j *Journal) visit(s *Span, visit func(spool.Segment)) (buffer buffers.Index) {
	size := padded(int(s.size))
	if j.buffers != nil && s.buffer != 0 {
		buffer, size = s.buffer, 0
	}
	if p, err := j.spool.InLog(s.position, s.segment, sys.Read); err == nil && int64(s.size) <= j.h.MaxSize+codec.MaxHeader {
		// Damage shows when the message is read.
		_ = j.spool.Walk(&p, entrySize+size, func(seg spool.Segment, _ []byte) { visit(seg) })
	}
	return buffer
}

// Pin changes the count of pins that keep a span from reuse. Only whoever moves the
// head calls it.
func (j *Journal) Pin(s *Span, delta int) {
	if buffer := j.visit(s, func(seg spool.Segment) { seg.Pin(delta) }); buffer != 0 {
		j.buffers.Pin(buffer, delta)
	}
}

// SetPins leaves one pin for each of the spans, and no other.
func (j *Journal) SetPins(spans []*Span) {
	onSegments, onBuffers := map[uint32]uint32{}, map[buffers.Index]uint32{}
	for _, s := range spans {
		onBuffers[j.visit(s, func(seg spool.Segment) { onSegments[seg.Index]++ })]++
	}
	if j.spool.SetPins(onSegments); j.buffers != nil {
		j.buffers.SetPins(onBuffers)
	}
}
