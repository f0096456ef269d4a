package input

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"unicode/utf8"

	"github.com/pipepost/pipepost/internal/codec"
)

const space = " \t\r\n"

// JSON emits each JSON value in r as the matching msgpack value.
func JSON(r io.Reader, limit int, emit Emit) error {
	in, err := decoded(r)
	if err != nil {
		return err
	}
	feed := &feed{in: in, limit: limit}
	values := json.NewDecoder(feed)
	p := newPacker()
	var value json.RawMessage
	for {
		feed.sinceValue = 0
		if err := values.Decode(&value); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return feed.explain(err, unread(values))
		}
		packed, err := p.pack(value)
		m := codec.Message{Data: packed}
		if err == nil && runsOn(value, values) {
			err = errors.New("not valid JSON: a value runs into the text after it")
		}
		if err == nil && m.CheckSize(limit) != nil {
			p.rest, err = value, tooLarge(limit)
		}
		if err != nil {
			return atLine(feed.line(p.rest, unread(values)), err)
		}
		if err := emit(m); err != nil {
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

func unread(values *json.Decoder) []byte {
	text, _ := io.ReadAll(values.Buffered())
	return text
}

// runsOn catches text like 007 or 2024-01-02, which the decoder takes for several values.
func runsOn(value []byte, values *json.Decoder) bool {
	if strings.IndexByte(`{["`, value[0]) >= 0 {
		return false
	}
	var next [1]byte
	n, _ := values.Buffered().Read(next[:])
	return n == 1 && strings.IndexByte(space, next[0]) < 0
}

// A feed counts the lines that the decoder has read, and bounds its memory.
type feed struct {
	in         io.Reader
	limit      int
	newlines   int
	sinceValue int
}

func (f *feed) Read(p []byte) (int, error) {
	if f.sinceValue > LongestJSON(f.limit) {
		return 0, errEndless
	}
	n, err := f.in.Read(p)
	f.newlines += bytes.Count(p[:n], []byte("\n"))
	f.sinceValue += n
	return n, err
}

// LongestJSON is how much text is read for one message of up to limit bytes.
// Escapes and indentation make JSON longer than its msgpack.
func LongestJSON(limit int) int { return int(min(8*int64(limit)+1<<20, math.MaxInt/2)) }

var errEndless = errors.New("value does not end")

// line returns the number of the line at which the last text that was read begins.
func (f *feed) line(last ...[]byte) int {
	n := f.newlines + 1
	for _, text := range last {
		n -= bytes.Count(text, []byte("\n"))
	}
	return n
}

// explain adds the line to an error about the value at the start of text.
func (f *feed) explain(err error, text []byte) error {
	text = bytes.TrimLeft(text, space)
	_, malformed := errors.AsType[*json.SyntaxError](err)
	switch {
	case errors.Is(err, errEndless):
		err = tooLarge(f.limit)
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New("not valid JSON: the input ends inside the value that begins here")
	case !malformed:
		return err
	default:
		// The decoder's own offset does not count from any place that it shows.
		if again, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
			text = text[max(again.Offset-1, 0):]
		}
		switch r, size := utf8.DecodeRune(text); {
		case r == 0:
			err = errUnmarked
		case r == utf8.RuneError && size == 1:
			err = errNotUnicode
		case size > 1: // the decoder names only its first byte
			err = fmt.Errorf("not valid JSON: invalid character %#U", r)
		default:
			err = fmt.Errorf("not valid JSON: %w", err)
		}
	}
	return atLine(f.line(text), err)
}
