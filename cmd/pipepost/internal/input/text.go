// Package input turns text, as people save it, into messages.
package input

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	blockSize     = 64 << 10
	utf8Mark      = "\xef\xbb\xbf"
	utf16MarkSize = 2
)

// The refusals that a list of file names can meet when it is read as lines.
var (
	ErrNotUnicode = errors.New("text is not valid Unicode; convert it to UTF-8, or use --raw to send it as bytes")
	ErrUnmarked   = errors.New("text looks like UTF-16 with no byte-order mark; convert it to UTF-8, or use --raw to send it as bytes")
)

var (
	errBareCR = errors.New(`lines end in CR alone; convert them with tr '\r' '\n', or use --raw to send the text as bytes`)
	errUTF32  = errors.New("text is UTF-32; convert it to UTF-8, or use --raw to send it as bytes")
)

func atLine(n int, err error) error { return fmt.Errorf("line %d: %w", n, err) }

// decoded returns the text in r as UTF-8 with no byte-order mark. What is not
// valid stays invalid, for the caller to find where it knows the line.
func decoded(r io.Reader, mayBeNames bool) (in *bufio.Reader, wasUTF16 bool, err error) {
	in = bufio.NewReaderSize(&endingReader{r: r}, blockSize)
	// It reads on only while the mark may follow, so a short first line is not held back.
	marked := func(mark string) bool {
		for n := 1; n <= len(mark); n++ {
			if head, _ := in.Peek(n); string(head) != mark[:n] {
				return false
			}
		}
		return true
	}
	var order binary.ByteOrder
	switch {
	case marked(utf8Mark):
		_, _ = in.Discard(len(utf8Mark))
	case marked("\xff\xfe\x00\x00"), marked("\x00\x00\xfe\xff"):
		return nil, false, atLine(1, errUTF32)
	case marked("\xff\xfe"):
		order = binary.LittleEndian
	case marked("\xfe\xff"):
		order = binary.BigEndian
	}
	if order == nil || mayBeNames && looksLikeNames(in) {
		return in, false, nil
	}
	_, _ = in.Discard(utf16MarkSize)
	return bufio.NewReaderSize(&utf16Reader{in: in, order: order}, blockSize), true, nil
}

// An endingReader repeats its first error. A terminal reports the end only once.
type endingReader struct {
	r   io.Reader
	err error
}

func (e *endingReader) Read(p []byte) (n int, _ error) {
	if e.err == nil {
		n, e.err = e.r.Read(p)
	}
	return n, e.err
}

// looksLikeNames tells records in UTF-16 from file names, of which the first happens
// to begin like a byte-order mark. Each name ends with one NUL, and no name is empty.
// UTF-16 ends a record with two, or if it is a single one, may not end it at all.
func looksLikeNames(in *bufio.Reader) bool {
	for {
		head, _ := in.Peek(in.Buffered())
		if bytes.Contains(head, []byte{0, 0}) {
			return false
		}
		if len(head) == blockSize {
			return !unmarkedUTF16(head[utf16MarkSize:]) && bytes.IndexByte(head, 0) >= 0
		}
		if head, err := in.Peek(len(head) + 1); err != nil {
			text := head[utf16MarkSize:]
			return len(text)%2 == 1 || bytes.HasSuffix(text, []byte{0}) && (len(text) == 2 || !unmarkedUTF16(text))
		}
	}
}

// A utf16Reader gives UTF-8. The decoder of x/text would turn a broken surrogate
// pair into U+FFFD, which cannot be told from a real one.
type utf16Reader struct {
	in    *bufio.Reader
	order binary.ByteOrder
	out   bytes.Buffer
}

const invalidUTF8 = 0xff

func (u *utf16Reader) Read(p []byte) (int, error) {
	for need := 2; u.out.Len() == 0; need = 4 {
		if rest, err := u.in.Peek(need); len(rest) > 0 && errors.Is(err, io.EOF) {
			_, _ = u.in.Discard(len(rest))
			u.out.WriteByte(invalidUTF8)
		} else if err != nil {
			return 0, err
		}
		ready, _ := u.in.Peek(u.in.Buffered())
		_, _ = u.in.Discard(u.convert(ready))
	}
	return u.out.Read(p)
}

// convert returns how many bytes made whole characters.
func (u *utf16Reader) convert(in []byte) (used int) {
	for ; used+2 <= len(in); used += 2 {
		r := rune(u.order.Uint16(in[used:]))
		if !utf16.IsSurrogate(r) {
			u.out.WriteRune(r)
		} else if used+4 > len(in) {
			break
		} else if r = utf16.DecodeRune(r, rune(u.order.Uint16(in[used+2:]))); r == utf8.RuneError {
			u.out.WriteByte(invalidUTF8)
		} else {
			u.out.WriteRune(r)
			used += 2
		}
	}
	return used
}

// CheckText says why text cannot be sent as a string.
func CheckText(text []byte) error {
	if !utf8.Valid(text) {
		return ErrNotUnicode
	}
	return nil
}

// unmarkedUTF16 reports whether every other byte is NUL, which is valid UTF-8.
func unmarkedUTF16(line []byte) bool {
	if len(line) < 2 {
		return false
	}
	for i := 1; i < len(line); i++ {
		if (line[i] == 0) == (line[i-1] == 0) {
			return false
		}
	}
	return true
}
