package spool

import "github.com/pipepost/pipepost/internal/fault"

// Untidy reports whether Trim may have something to give back.
func (s *Spool) Untidy() bool { return s.shared.grown.Load() != s.shared.trimmed.Load() }

// Warm returns about how many bytes the file has in use or kept for reuse.
func (s *Spool) Warm() int64 { return offset(s.shared.reach.Load()) }

// Trim gives back the space of free segments, but for a few.
func (s *Spool) Trim() {
	grown, head, complete := s.shared.grown.Load(), s.users.Floor(), true
	s.shared.reach.Store(kept)
	fault.Point("spool.trimming")
	s.drop(kept, func(seg Segment, stamp Stamp) bool {
		if s.expired(seg, stamp, head) {
			return stamp != cold
		}
		complete = complete && stamp == Log(head) // the end of the log is always somewhere
		return false
	})
	if complete {
		s.shared.trimmed.Store(grown)
	}
}

// Retract gives back the segments claimed for the log beyond position tail. Only
// the one sender who may append calls it.
func (s *Spool) Retract(tail uint64) {
	s.drop(firstSegment, func(_ Segment, stamp Stamp) bool { return stamp.kind() == forLog && stamp > Log(tail) })
}

// drop makes the chosen segments cold, with one system call for each run of them.
func (s *Spool) drop(from uint32, choose func(Segment, Stamp) bool) {
	var run []Segment
	for seg := range s.segments(from) {
		if stamp := seg.stamp(); !choose(seg, stamp) || !s.restamp(seg, stamp, s.busyStamp()) {
			continue
		}
		fault.Point("spool.cooling")
		if len(run) > 0 && run[len(run)-1].Index+1 != seg.Index {
			s.cool(run)
			run = run[:0]
		}
		run = append(run, seg)
	}
	if len(run) > 0 {
		s.cool(run)
	}
}

func (s *Spool) cool(run []Segment) {
	s.h.Data.Punch(offset(run[0].Index), int64(len(run))*SegmentSize)
	fault.Point("spool.punched")
	for _, seg := range run {
		seg.row.stamp.Store(uint64(cold))
		fault.Point("spool.cooled")
	}
}
