package spool

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

const (
	// probes bounds the search for a warm segment, so that a claim costs the
	// same however long the backlog is.
	probes = 64
	// The segments below kept stay warm in an idle mailbox.
	kept = firstSegment + 3
)

// expired reports whether a segment with this stamp is free, given the head of
// the log as it was before the stamp was read.
func (s *Spool) expired(seg Segment, stamp Stamp, head uint64) bool {
	switch stamp.kind() {
	case forLog:
		return stamp < Log(head) && seg.row.pins.Load() == 0 && !s.users.Copying(uint64(stamp>>stampBits)*SegmentSize)
	case forReply:
		return !s.users.CallOpen(uint64(stamp >> stampBits))
	case busy:
		return !s.h.Alive(block.Ref(stamp >> stampBits))
	}
	return true
}

func (s *Spool) restamp(seg Segment, old, stamp Stamp) bool {
	return seg.row.stamp.CompareAndSwap(uint64(old), uint64(stamp))
}

func (s *Spool) busyStamp() Stamp { return Stamp(s.h.Ref)<<stampBits | busy }

// Claim returns a segment that has the stamp and disk space.
func (s *Spool) Claim(stamp Stamp) (Segment, error) {
	seg, err := s.claim(stamp)
	if err != nil {
		// With the disk full, a warm segment is worth a long search.
		head := s.users.Floor()
		for other := range s.segments(firstSegment) {
			if old := other.stamp(); old.warm() && s.expired(other, old, head) && s.secure(other.Index, sys.ReadWrite) == nil && s.restamp(other, old, stamp) {
				return other, nil
			}
		}
	}
	return seg, err
}

// Reclaim is Claim for a reply, and tries first the segment that its call's cell had
// last. That one is likely to be free, and in the processor's cache.
func (s *Spool) Reclaim(last uint32, stamp Stamp) (Segment, error) {
	if seg, err := s.Segment(last); err == nil {
		if old := seg.stamp(); old.kind() == forReply && s.expired(seg, old, 0) && s.secure(last, sys.ReadWrite) == nil && s.restamp(seg, old, stamp) {
			fault.Point("spool.reclaimed")
			return seg, nil
		}
	}
	return s.Claim(stamp)
}

// warm reports whether a segment with this stamp has disk space.
func (s Stamp) warm() bool { return s.kind() == forLog || s.kind() == forReply }

func (s *Spool) claim(stamp Stamp) (Segment, error) {
	head := s.users.Floor()
	reach := max(min(s.shared.reach.Load(), s.shared.length.Load()), firstSegment)
	i := s.shared.nextFit.Load()
	for range min(reach-firstSegment, probes) {
		if i++; i < firstSegment || i >= reach {
			i = firstSegment
		}
		if seg, ok, err := s.take(i, stamp, head); ok || err != nil {
			s.shared.nextFit.Store(i)
			return seg, err
		}
	}
	s.shared.nextFit.Store(i)
	for i := reach; ; i++ {
		if err := s.ensureRow(i); err != nil {
			return Segment{}, err
		}
		seg, ok, err := s.take(i, stamp, head)
		if ok {
			s.shared.reach.Store(max(i+1, s.shared.reach.Load()))
		}
		if ok || err != nil {
			return seg, err
		}
	}
}

func (s *Spool) ensureRow(i uint32) error {
	if i < s.shared.length.Load() {
		return nil
	}
	if i == maxSegments {
		return errs.Because(errs.Quota, "the data file has its largest size")
	}
	if i%(pageSize/rowSize) == 0 {
		if err := s.h.Data.Allocate(rowPage(i), pageSize); err != nil {
			return err
		}
	}
	g, err := s.group(i / groupSegments)
	if err != nil {
		return err
	}
	// A row beyond the length is cold unless damaged, and must not pass for warm.
	stamp := &g.row(i).stamp
	if old := stamp.Load(); old != 0 && i%groupSegments != 0 && s.shared.length.Load() == i {
		stamp.CompareAndSwap(old, 0)
	}
	s.shared.length.CompareAndSwap(i, i+1)
	fault.Point("spool.lengthened")
	return nil
}

func (s *Spool) take(i uint32, stamp Stamp, head uint64) (seg Segment, ok bool, err error) {
	if i%groupSegments == 0 {
		return seg, false, nil
	}
	if seg, err = s.Segment(i); err != nil {
		return seg, false, err
	}
	old := seg.stamp()
	if !s.expired(seg, old, head) {
		return seg, false, nil
	}
	if old.warm() {
		if err := s.secure(i, sys.ReadWrite); err != nil {
			return seg, false, err
		}
		ok = s.restamp(seg, old, stamp)
	} else if ok = s.restamp(seg, old, s.busyStamp()); ok {
		fault.Point("spool.warming")
		if err := s.h.Data.Allocate(offset(i), SegmentSize); err != nil {
			s.cool([]Segment{seg})
			return seg, false, err
		}
		sys.Populate(seg.Bytes[:])
		seg.row.pins.Store(0)
		seg.row.stamp.Store(uint64(stamp))
		fault.Point("spool.warmed")
	}
	if ok && i >= kept {
		s.shared.grown.Add(1)
	}
	fault.Point("spool.claimed")
	return seg, ok, nil
}

// Pin changes the count of loans that keep a segment of the log from reuse.
// One receiver at a time may call it.
func (seg Segment) Pin(delta int) {
	seg.row.pins.Store(uint32(max(int(seg.row.pins.Load())+delta, 0)))
}

// SetPins replaces every such count.
func (s *Spool) SetPins(pins map[uint32]uint32) {
	for seg := range s.segments(firstSegment) {
		if n := pins[seg.Index]; seg.row.pins.Load() != n {
			seg.row.pins.Store(n)
		}
	}
}
