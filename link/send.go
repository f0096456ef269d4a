package link

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
)

const (
	lengthSize = 4
	// keepBuffer is the largest buffer that a link keeps between messages.
	keepBuffer = 1 << 20
)

// Send writes v as one message, and waits while the pipe is full. It gives ctx's
// error if that ends first, fs.ErrClosed after Close or CloseSend, and an error
// that wraps io.ErrClosedPipe if the peer has closed or died.
//
// On error v is not delivered. If part of it had been written, this direction
// ends, and the peer gets io.ErrUnexpectedEOF.
func (l *Link) Send(ctx context.Context, v any) error {
	return errs.Op("send on", l.name, l.send(ctx, v))
}

func (l *Link) send(ctx context.Context, v any) error {
	if l.bad != nil {
		return l.bad
	}
	var scratch codec.Scratch
	defer scratch.Release()
	msg, err := codec.Encode(&scratch, v, l.maxSize)
	if err != nil {
		return err
	}
	if err := l.out.takeTurn(ctx); err != nil {
		return err
	}
	defer l.out.endTurn()
	if l.out.pending != nil {
		if _, err := l.out.collect(ctx); err != nil {
			return err
		}
	}
	frame := msg.AppendTo(append(l.frame[:0], make([]byte, lengthSize)...))
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-lengthSize))
	if cap(frame) <= keepBuffer {
		l.frame = frame
	}
	n, err := l.out.do(ctx, frame)
	if n == len(frame) {
		return nil
	}
	if n > 0 {
		_ = l.closeSend() // what followed would be read as the rest of this frame
	}
	if sys.NoReader(err) {
		return fmt.Errorf("%w: %w", io.ErrClosedPipe, err)
	}
	return cmp.Or(err, io.ErrShortWrite)
}
