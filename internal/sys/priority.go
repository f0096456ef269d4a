package sys

// A Priority is a thread's scheduling policy, with its nice value or real-time priority.
type Priority struct {
	Policy   uint8
	Nice     int8
	RealTime uint8
	Flags    uint8
}

// Word packs a priority, but for its flags, for PriorityIn.
func (p Priority) Word() uint64 {
	return uint64(p.Policy)<<16 | uint64(uint8(p.Nice))<<8 | uint64(p.RealTime)
}

// PriorityIn undoes Word.
func PriorityIn(word uint64) Priority {
	return Priority{Policy: uint8(word >> 16), Nice: int8(word >> 8), RealTime: uint8(word)}
}

// StartedAfter reports whether one thread of a process was started after another. It goes by
// their ids, which rise from the process's own and then wrap around.
func StartedAfter(pid, thread, other int) bool { return rank(pid, thread) > rank(pid, other) }

func rank(pid, thread int) uint32 { return uint32(thread - pid) }
