package input

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
)

// An Emit takes one message, whose memory is used again once it has returned.
// The functions here call it as soon as the message has been read, and stop at
// its first error.
type Emit func(codec.Message) error

func tooLarge(limit int) error {
	return errs.Because(errs.TooLarge, "the mailbox takes up to %d bytes", limit)
}

// Lines emits a string for each line of r, or if end is NUL, for each record. Records
// may be file names, so unless they were saved as UTF-16 they need not be Unicode.
func Lines(r io.Reader, end byte, limit int, emit Emit) error {
	in, wasUTF16, err := decoded(r, end == 0)
	if err != nil {
		return err
	}
	check := checkLine
	if end == 0 && !wasUTF16 {
		check = func([]byte) error { return nil }
	}
	var long []byte
	for number := 1; ; number++ {
		line, err := in.ReadSlice(end)
		if errors.Is(err, bufio.ErrBufferFull) {
			long = append(long[:0], line...)
			for errors.Is(err, bufio.ErrBufferFull) && len(long) <= limit+len("\r") {
				line, err = in.ReadSlice(end)
				long = append(long, line...)
			}
			line = long
		}
		last := errors.Is(err, io.EOF)
		switch {
		case last && len(line) == 0:
			return nil
		case err == nil:
			line = line[:len(line)-1]
		case !last && !errors.Is(err, bufio.ErrBufferFull):
			return err
		}
		if text, cut := bytes.CutSuffix(line, []byte("\r")); cut && end == '\n' {
			if line = text; number == 1 && last && bytes.IndexByte(line, '\r') >= 0 {
				return atLine(number, errBareCR)
			}
		}
		if len(line) > limit {
			err = tooLarge(limit)
		} else {
			err = check(line)
		}
		if err != nil && end == '\n' {
			return atLine(number, err)
		} else if err != nil {
			return fmt.Errorf("record %d: %w", number, err)
		}
		if err := emit(codec.Message{Form: codec.Text, Data: line}); err != nil || last {
			return err
		}
	}
}

func checkLine(line []byte) error {
	if unmarkedUTF16(line) {
		return ErrUnmarked
	}
	return CheckText(line)
}

// Text emits all of r as one string, with LF between its lines and none after.
func Text(r io.Reader, limit int, emit Emit) error {
	var text []byte
	err := Lines(r, '\n', limit, func(line codec.Message) error {
		if text = append(append(text, line.Data...), '\n'); len(text)-1 > limit {
			return tooLarge(limit)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return emit(codec.Message{Form: codec.Text, Data: bytes.TrimSuffix(text, []byte("\n"))})
}

// Raw emits all of r as one message of bytes.
func Raw(r io.Reader, limit int, emit Emit) error {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil {
		return err
	}
	if len(data) > limit {
		return tooLarge(limit)
	}
	return emit(codec.Message{Form: codec.Bytes, Data: data})
}
