package spool

import (
	"errors"
	"strings"
	"unsafe"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Place is a position in a chain of segments: the log, or one reply. It is
// always inside its segment, so a writer that fills one claims the next at once.
type Place struct {
	Position uint64
	Segment  Segment
	reply    Stamp // 0 in the log
}

// InLog returns the place of a position of the log, which lies in segment i.
func (s *Spool) InLog(position uint64, i uint32, access sys.Access) (Place, error) {
	seg, err := s.open(i, access)
	return Place{Position: position, Segment: seg}, err
}

// InReply returns the start of the reply to a call, which lies in seg.
func InReply(call uint64, seg Segment) Place { return Place{Segment: seg, reply: Reply(call)} }

// Rest returns the bytes from the place to the end of its segment.
func (p *Place) Rest() []byte { return p.Segment.Bytes[p.Position%SegmentSize:] }

func (p *Place) stamp() Stamp {
	if p.reply != 0 {
		return p.reply
	}
	return Log(p.Position)
}

// Append writes data at the end of a chain, and moves p on by size bytes, which
// is no less.
func (s *Spool) Append(p *Place, data []byte, size int) error {
	for {
		rest := p.Rest()
		data = data[copy(rest, data):]
		if size < len(rest) {
			p.Position += uint64(size)
			return nil
		}
		size, p.Position = size-len(rest), p.Position+uint64(len(rest))
		seg, err := s.Claim(p.stamp())
		if err != nil {
			return err
		}
		p.Segment.row.next.Store(seg.Index)
		fault.Point("spool.linked")
		p.Segment = seg
	}
}

// Read fills data from a chain, and moves p on by size bytes, which is no less.
func (s *Spool) Read(p *Place, data []byte, size int) error {
	return s.Walk(p, size, func(_ Segment, part []byte) { data = data[copy(data, part):] })
}

// ReadNew is Read into new memory. It takes that from a Builder, which does not clear it
// first as make would.
func (s *Spool) ReadNew(p *Place, length, size int) ([]byte, error) {
	var b strings.Builder
	b.Grow(length)
	err := s.Walk(p, size, func(_ Segment, part []byte) { b.Write(part[:min(len(part), length-b.Len())]) })
	return unsafe.Slice(unsafe.StringData(b.String()), b.Cap())[:b.Len()], err
}

// Walk moves p on by size bytes of a chain, and shows visit each part of them.
func (s *Spool) Walk(p *Place, size int, visit func(Segment, []byte)) error {
	for size > 0 {
		rest := p.Rest()
		if size < len(rest) {
			visit(p.Segment, rest[:size])
			p.Position += uint64(size)
			break
		}
		visit(p.Segment, rest)
		size, p.Position = size-len(rest), p.Position+uint64(len(rest))
		seg, err := s.follow(p.Segment, p.stamp())
		if err == nil {
			err = s.secure(seg.Index, sys.Read)
		}
		if err != nil {
			return err
		}
		p.Segment = seg
	}
	return nil
}

// follow returns the segment after seg, which should have the given stamp. If
// either the link or the stamp is damaged, the other still finds it.
func (s *Spool) follow(seg Segment, stamp Stamp) (Segment, error) {
	linked, err := s.Segment(seg.row.next.Load())
	if err == nil && linked.stamp() == stamp || err != nil && !errors.Is(err, errs.Corrupt) {
		return linked, err
	}
	if stamp.kind() == forLog {
		for other := range s.segments(firstSegment) {
			if other.stamp() == stamp {
				return other, nil
			}
		}
	}
	if err == nil && s.checkSize(offset(linked.Index+1)) != nil {
		err = damaged("links to a segment past its end")
	}
	return linked, err
}
