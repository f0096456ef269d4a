package link

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
)

// An inbox is what has been read and not yet received. It never holds more than
// one frame and the length of the next, so little has to move with a link.
type inbox struct {
	Read []byte
	Skip int64 // what is left of a frame that was too large
}

// Receive waits for the next message and decodes it into what into points to. No
// old field survives.
//
// It gives io.EOF when the peer has closed or died, or io.ErrUnexpectedEOF if that
// happened in mid-message; ctx's error if that ends first, keeping what it has
// read for the next call; and fs.ErrClosed after Close. [ErrTooLarge] and a
// [*DecodeError] use one message up, and the link goes on with the next.
func (l *Link) Receive(ctx context.Context, into any) error {
	return errs.Op("receive on", l.name, l.receive(ctx, into))
}

func (l *Link) receive(ctx context.Context, into any) error {
	if err := cmp.Or(l.bad, codec.CheckTarget(into)); err != nil {
		return err
	}
	if err := l.in.takeTurn(ctx); err != nil {
		return err
	}
	defer l.in.endTurn()
	box := &l.inbox
	for box.Skip > 0 {
		if err := l.fill(ctx, 1, int(min(box.Skip, readStep))); err != nil {
			return err
		}
		n := min(box.Skip, int64(len(box.Read)))
		box.Skip -= n
		box.consume(int(n))
	}
	if err := l.fill(ctx, lengthSize, lengthSize); err != nil {
		return err
	}
	size := int64(binary.BigEndian.Uint32(box.Read))
	if size > int64(l.maxSize)+codec.MaxHeader {
		box.Skip = lengthSize + size
		return codec.TooLarge(size, l.maxSize)
	}
	end := lengthSize + int(size)
	if err := l.fill(ctx, end, end+lengthSize); err != nil {
		return err
	}
	defer box.consume(end)
	packed := box.Read[lengthSize:end]
	if err := (codec.Message{Data: packed}).CheckSize(l.maxSize); err != nil {
		return err
	}
	return codec.DecodeAny(packed, into)
}

func (b *inbox) consume(n int) {
	if cap(b.Read) > keepBuffer {
		b.Read = bytes.Clone(b.Read[n:])
	} else {
		b.Read = b.Read[:copy(b.Read, b.Read[n:])]
	}
}

// readStep is how far the buffer may grow ahead of the bytes that have come, so
// that a false length costs little memory.
const readStep = 64 << 10

// fill reads until the inbox has need bytes, and no more than most.
func (l *Link) fill(ctx context.Context, need, most int) error {
	box := &l.inbox
	for len(box.Read) < need || l.in.pending != nil {
		var n int
		var err error
		have := len(box.Read)
		if l.in.pending != nil {
			n, err = l.in.collect(ctx)
		} else {
			if have == cap(box.Read) {
				box.Read = slices.Grow(box.Read, min(most-have, max(have, readStep)))
			}
			n, err = l.in.do(ctx, box.Read[have:min(most, cap(box.Read))])
		}
		box.Read = box.Read[:have+n]
		switch {
		case err == nil || len(box.Read) >= need && l.in.pending == nil:
		case errors.Is(err, io.EOF) && (len(box.Read) > 0 || box.Skip > 0):
			return io.ErrUnexpectedEOF
		default:
			return err
		}
	}
	return nil
}
