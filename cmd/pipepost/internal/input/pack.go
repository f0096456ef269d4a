package input

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/codec"
)

// A packer rewrites JSON as msgpack while it reads, so it needs memory only for the
// message, and stops at the size limit. Package json would hold all the text of a
// value first, lose the order of keys, and mend broken text in silence.
//
// It encodes into memory, which cannot fail.
type packer struct {
	in    *bufio.Reader
	limit int
	line  int // of the next byte
	first int // the line on which the message began

	out bytes.Buffer
	enc *msgpack.Encoder
}

func newPacker(in *bufio.Reader, limit int) *packer {
	p := &packer{in: in, limit: limit, line: 1}
	p.enc = msgpack.NewEncoder(&p.out)
	return p
}

// next returns the next value, or io.EOF.
func (p *packer) next() (codec.Message, error) {
	if _, err := p.peek(); err != nil {
		return codec.Message{}, err
	}
	p.out.Reset()
	p.first = p.line
	err := p.value(0)
	m := codec.Message{Data: p.out.Bytes()}
	if errors.Is(err, io.EOF) {
		err = atLine(p.first, errors.New("not valid JSON: the input ends inside the value that begins here"))
	} else if err == nil && m.CheckSize(p.limit) != nil {
		err = p.tooLarge()
	}
	return m, err
}

func (p *packer) tooLarge() error { return atLine(p.first, tooLarge(p.limit)) }

func (p *packer) malformed(format string, args ...any) error {
	return atLine(p.line, fmt.Errorf("not valid JSON: "+format, args...))
}

// unexpected is the error for the next character.
func (p *packer) unexpected(where string) error {
	switch r, size, _ := p.in.ReadRune(); {
	case r == 0:
		return atLine(p.line, ErrUnmarked)
	case r == utf8.RuneError && size == 1:
		return atLine(p.line, ErrNotUnicode)
	default:
		return p.malformed("invalid character %#U %s", r, where)
	}
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\r' || c == '\n' }

// peek passes over white space, and returns the byte after it.
func (p *packer) peek() (byte, error) {
	for {
		c, err := p.in.ReadByte()
		if err != nil {
			return 0, err
		} else if !isSpace(c) {
			return c, p.in.UnreadByte()
		} else if c == '\n' {
			p.line++
		}
	}
}

// take reads the next byte after white space, which must be one of those allowed.
func (p *packer) take(allowed string) (byte, error) {
	if c, err := p.peek(); err != nil {
		return 0, err
	} else if strings.IndexByte(allowed, c) < 0 {
		return 0, p.unexpected("in place of " + strings.Join(strings.Split(allowed, ""), " or "))
	}
	return p.in.ReadByte()
}

// span copies bytes to the output for as long as they belong, and until the output
// has the given size. It returns the first byte that does not belong, unread.
func (p *packer) span(belongs func(byte) bool, size int) (byte, error) {
	for p.out.Len() <= size {
		if _, err := p.in.Peek(1); err != nil {
			return 0, err
		}
		ready, _ := p.in.Peek(p.in.Buffered())
		n := 0
		for n < len(ready) && belongs(ready[n]) {
			n++
		}
		p.out.Write(ready[:n])
		if _, _ = p.in.Discard(n); n < len(ready) {
			return ready[n], nil
		}
	}
	return 0, p.tooLarge()
}

func (p *packer) value(depth int) error {
	switch c, err := p.peek(); {
	case err != nil:
		return err
	case p.out.Len() > p.limit:
		return p.tooLarge()
	case c == '"':
		return p.text()
	case c != '[' && c != '{':
		return p.word(depth)
	case depth == codec.MaxDepth:
		return atLine(p.line, fmt.Errorf("value is nested more than %d levels deep", codec.MaxDepth))
	case c == '[':
		return p.container(depth, ",]", p.value, p.enc.EncodeArrayLen)
	}
	return p.container(depth, ",}", p.pair, p.enc.EncodeMapLen)
}

func (p *packer) pair(depth int) error {
	if err := p.text(); err != nil {
		return err
	}
	if _, err := p.take(":"); err != nil {
		return err
	}
	return p.value(depth)
}

func (p *packer) container(depth int, commaOrEnd string, member, header func(int) error) error {
	_, _ = p.in.Discard(1)
	start, members, end := p.out.Len(), 0, commaOrEnd[1]
	c, err := p.peek()
	if c == end {
		_, _ = p.in.Discard(1)
	}
	for ; err == nil && c != end; members++ {
		if err = member(depth + 1); err == nil {
			c, err = p.take(commaOrEnd)
		}
	}
	if err != nil {
		return err
	}
	return p.insertHeader(start, header, members)
}

// insertHeader puts a header, which is known only now, before what follows start.
func (p *packer) insertHeader(start int, header func(int) error, n int) error {
	size := p.out.Len() - start
	err := header(n)
	all := p.out.Bytes()[start:]
	head := slices.Clone(all[size:])
	copy(all[len(head):], all[:size])
	copy(all, head)
	return err
}

// longestNumber is far more digits than can make a difference to a float.
const longestNumber = 1 << 20

func inWord(c byte) bool {
	return c >= '0' && c <= '9' || c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c == '-' || c == '+' || c == '.'
}

// word packs a number, true, false or null.
func (p *packer) word(depth int) error {
	start := p.out.Len()
	after, err := p.span(inWord, start+longestNumber)
	word := p.out.Bytes()[start:]
	switch {
	case err != nil && (depth > 0 || !errors.Is(err, io.EOF)):
		return err
	case len(word) == 0:
		return p.unexpected("in place of a value")
	case err == nil && (after == 0 || depth == 0 && !isSpace(after)):
		return p.unexpected(fmt.Sprintf("after %.40s", word))
	case !json.Valid(word):
		return p.malformed("%.40s is no value; put text in quotes", word)
	}
	text := string(word)
	switch p.out.Truncate(start); text {
	case "null":
		return p.enc.EncodeNil()
	case "true", "false":
		return p.enc.EncodeBool(text == "true")
	}
	return p.number(text)
}

func (p *packer) number(text string) error {
	if strings.ContainsAny(text, ".eE") {
		f, err := strconv.ParseFloat(text, 64)
		// Spreadsheets write 9007199254740993.0, which a float would round.
		whole, fraction, _ := strings.Cut(text, ".")
		if err == nil && math.Abs(f) >= 1<<53 && strings.Trim(fraction, "0") == "" && p.integer(whole) {
			return nil
		}
		if err == nil {
			return p.enc.EncodeFloat64(f)
		}
	} else if p.integer(text) {
		return nil
	}
	return atLine(p.line, fmt.Errorf("the number %.40s does not fit in 64 bits; put it in quotes", text))
}

// integer packs an integer if it fits in 64 bits.
func (p *packer) integer(digits string) bool {
	if n, err := strconv.ParseInt(digits, 10, 64); err == nil {
		return p.enc.EncodeInt(n) == nil
	}
	n, err := strconv.ParseUint(digits, 10, 64)
	return err == nil && p.enc.EncodeUint(n) == nil
}
