package input

import (
	"bytes"
	"errors"
	"io"
	"math"

	"github.com/pipepost/pipepost/internal/codec"
)

// JSON emits each JSON value in r as the matching msgpack value.
func JSON(r io.Reader, limit int, emit Emit) error {
	in, _, err := decoded(r, false)
	if err != nil {
		return err
	}
	for p := newPacker(in, limit); ; {
		m, err := p.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = emit(m)
		}
		if err != nil {
			return err
		}
	}
}

// OneJSON is JSON for text that must hold exactly one value.
func OneJSON(r io.Reader, limit int, emit Emit) error {
	var only []byte
	err := JSON(r, limit, func(m codec.Message) error {
		if only != nil {
			return errors.New("found more than one JSON value")
		}
		only = bytes.Clone(m.Data)
		return nil
	})
	if err == nil && only == nil {
		err = errors.New("found no JSON value")
	}
	if err != nil {
		return err
	}
	return emit(codec.Message{Data: only})
}

// LongestJSON is how much text to allow for one message of up to limit bytes.
// Escapes and indentation make JSON longer than its msgpack.
func LongestJSON(limit int) int { return int(min(8*int64(limit)+1<<20, math.MaxInt/2)) }
