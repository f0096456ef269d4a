package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
)

// A payload is a header word and then a window of a table, which moves with
// the message's number. native.cpp has the same layout.
//
//	bit 63       the sender's last message
//	bits 48-62   the sender
//	bits 0-47    the message's number
const (
	headerSize  = 8
	lastBit     = 1 << 63
	senderShift = 48
	numberMask  = 1<<senderShift - 1

	windows    = 61 // a prime, so a stale slot of a ring has other contents
	windowStep = 64
)

var errDamaged = errors.New("damaged payload")

// A pattern writes and checks payloads of one size.
type pattern struct {
	size  int
	table []byte
}

func newPattern(size int) pattern {
	p := pattern{size, make([]byte, size+windows*windowStep)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(p.table) // never fails
	for i, b := range p.table {
		p.table[i] = '0' + b%64 // text, so that a part can travel as a string
	}
	return p
}

// pattern returns what this party writes and expects.
func (j job) pattern() pattern {
	p := newPattern(j.Size)
	if j.Damage && !j.passive() {
		p.table[j.Size-1] ^= 1
	}
	return p
}

func (p *pattern) window(header uint64) []byte {
	return p.table[header&numberMask%windows*windowStep:][:p.size]
}

func (p *pattern) write(msg []byte, header uint64) {
	copy(msg, p.window(header))
	binary.LittleEndian.PutUint64(msg, header)
}

// check compares every byte after the header, and returns the header.
func (p *pattern) check(msg []byte) (uint64, error) {
	if len(msg) != p.size {
		return 0, fmt.Errorf("%w: %d bytes, want %d", errDamaged, len(msg), p.size)
	}
	header := binary.LittleEndian.Uint64(msg)
	if !bytes.Equal(msg[headerSize:], p.window(header)[headerSize:]) {
		return 0, fmt.Errorf("%w: wrong bytes in message %d", errDamaged, header&numberMask)
	}
	return header, nil
}

// An audit checks that each sender's messages arrive whole, once and in order.
type audit struct {
	pattern
	next    []uint64 // by sender
	sending int      // senders whose last message is yet to come
}

func newAudit(p pattern, senders int) *audit {
	return &audit{pattern: p, next: make([]uint64, senders)}
}

func (a *audit) begin() {
	clear(a.next)
	a.sending = len(a.next)
}

func (a *audit) accept(msg []byte) error {
	header, err := a.check(msg)
	if err != nil {
		return err
	}
	sender, number := header&^lastBit>>senderShift, header&numberMask
	if sender >= uint64(len(a.next)) || number != a.next[sender] {
		return fmt.Errorf("%w: message %d of sender %d is out of turn", errDamaged, number, sender)
	}
	a.next[sender]++
	if header&lastBit != 0 {
		a.sending--
	}
	return nil
}
