package mailbox

import (
	"encoding/base64"
	"encoding/binary"
	"strings"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
)

// On the wire a ticket is its prefix and then, in base64: the two numbers, the
// name, a slash, the directory, and a CRC-32C of all that.
type ticket struct {
	mailbox, secret uint64
	name, dir       string
}

const ticketPrefix = "pipepost1-"

var ticketEncoding = base64.RawURLEncoding.Strict()

func (t ticket) String() string {
	raw := binary.BigEndian.AppendUint64(nil, t.mailbox)
	raw = binary.BigEndian.AppendUint64(raw, t.secret)
	raw = append(raw, t.name+"/"+t.dir...)
	return ticketPrefix + ticketEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, block.Checksum(0, raw)))
}

func parseTicket(text string) (ticket, error) {
	const numbers, sum = 16, 4
	text, ok := strings.CutPrefix(strings.TrimSpace(text), ticketPrefix)
	if !ok {
		return ticket{}, errs.Invalid("a ticket begins with %q", ticketPrefix)
	}
	raw, err := ticketEncoding.DecodeString(text)
	end := len(raw) - sum
	if err != nil || end < numbers || binary.BigEndian.Uint32(raw[end:]) != block.Checksum(0, raw[:end]) {
		return ticket{}, errs.Invalid("the ticket was altered or cut short")
	}
	name, dir, _ := strings.Cut(string(raw[numbers:end]), "/")
	return ticket{binary.BigEndian.Uint64(raw), binary.BigEndian.Uint64(raw[8:]), name, dir}, names.Check(name)
}
