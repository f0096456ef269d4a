package journal

import (
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/spool"
)

// A reply is no part of the log, but lies in a chain of its own in the same spool, for as
// long as the hook CallOpen says.

// WriteReply stores the reply to a call, which must not be empty. Segment says where an
// earlier reply lay, and is set to where this one begins.
func (j *Journal) WriteReply(call uint64, segment *uint32, m *codec.Message) error {
	seg, err := j.spool.Reclaim(*segment, spool.Reply(call))
	if err != nil {
		return err
	}
	*segment = seg.Index
	p := spool.InReply(call, seg)
	return j.appendMessage(&p, m, m.Size())
}

// ReadReply sets m.Data, whose memory it reuses, to what WriteReply stored.
func (j *Journal) ReadReply(call uint64, segment uint32, size int, m *codec.Message) error {
	seg, err := j.spool.Segment(segment)
	if err != nil {
		return err
	}
	p := spool.InReply(call, seg)
	return j.readBytes(&p, size, size, m)
}
