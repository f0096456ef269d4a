package input

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/codec"
)

// A packer rewrites JSON that is known to be well formed as msgpack. By way of Go
// values it would lose the order of keys, and mend broken text in silence.
//
// It encodes into memory, which cannot fail.
type packer struct {
	rest []byte // after an error, from the place of the error
	out  bytes.Buffer
	enc  *msgpack.Encoder
}

func newPacker() *packer {
	p := new(packer)
	p.enc = msgpack.NewEncoder(&p.out)
	return p
}

func (p *packer) pack(value []byte) ([]byte, error) {
	p.rest = value
	p.out.Reset()
	err := p.value(0)
	return p.out.Bytes(), err
}

func (p *packer) value(depth int) error {
	switch p.rest[0] {
	case '[':
		return p.container(depth, ']', p.enc.EncodeArrayLen)
	case '{':
		return p.container(depth, '}', func(n int) error { return p.enc.EncodeMapLen(n / 2) })
	case '"':
		return p.text()
	}
	word := p.rest
	if end := bytes.IndexAny(word, space+",]}"); end >= 0 {
		word = word[:end]
	}
	err := p.word(string(word))
	if err == nil {
		p.rest = p.rest[len(word):]
	}
	return err
}

func (p *packer) container(depth int, end byte, header func(members int) error) error {
	if depth == codec.MaxDepth {
		return fmt.Errorf("value is nested more than %d levels deep", codec.MaxDepth)
	}
	start, members := p.out.Len(), 0
	for p.rest = p.rest[1:]; ; members++ {
		if p.rest = bytes.TrimLeft(p.rest, space+",:"); p.rest[0] == end {
			break
		}
		if err := p.value(depth + 1); err != nil {
			return err
		}
	}
	p.rest = p.rest[1:]
	// The header is known only now, and goes before the members.
	size := p.out.Len() - start
	err := header(members)
	all := p.out.Bytes()[start:]
	head := slices.Clone(all[size:])
	copy(all[len(head):], all[:size])
	copy(all, head)
	return err
}

func (p *packer) word(word string) error {
	switch word {
	case "null":
		return p.enc.EncodeNil()
	case "true", "false":
		return p.enc.EncodeBool(word == "true")
	}
	if strings.ContainsAny(word, ".eE") {
		f, err := strconv.ParseFloat(word, 64)
		// Spreadsheets write 9007199254740993.0, which a float would round.
		whole, fraction, _ := strings.Cut(word, ".")
		if err == nil && math.Abs(f) >= 1<<53 && strings.Trim(fraction, "0") == "" && p.integer(whole) {
			return nil
		}
		if err == nil {
			return p.enc.EncodeFloat64(f)
		}
	} else if p.integer(word) {
		return nil
	}
	return fmt.Errorf("the number %.40s does not fit in 64 bits; put it in quotes", word)
}

// integer packs an integer if it fits in 64 bits.
func (p *packer) integer(digits string) bool {
	if n, err := strconv.ParseInt(digits, 10, 64); err == nil {
		return p.enc.EncodeInt(n) == nil
	}
	n, err := strconv.ParseUint(digits, 10, 64)
	return err == nil && p.enc.EncodeUint(n) == nil
}

func (p *packer) text() error {
	end, escaped := 1, false
	for ; p.rest[end] != '"'; end++ {
		if p.rest[end] != '\\' {
			continue
		}
		escaped = true
		if first := escapedRune(p.rest[end:]); utf16.IsSurrogate(first) {
			if utf16.DecodeRune(first, escapedRune(p.rest[end+escapeSize:])) == utf8.RuneError {
				return errNotUnicode
			}
			end += escapeSize
		}
		end++
	}
	quoted := p.rest[:end+1]
	if err := CheckText(quoted); err != nil {
		return err
	}
	text := string(quoted[1:end])
	if escaped {
		if err := json.Unmarshal(quoted, &text); err != nil {
			return err
		}
	}
	p.rest = p.rest[len(quoted):]
	return p.enc.EncodeString(text)
}

const escapeSize = len(`\u0000`)

// escapedRune returns the value of the \u escape that begins text, or 0.
func escapedRune(text []byte) rune {
	if !bytes.HasPrefix(text, []byte(`\u`)) {
		return 0
	}
	n, _ := strconv.ParseUint(string(text[2:escapeSize]), 16, 16)
	return rune(n)
}
