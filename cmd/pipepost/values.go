package main

import (
	"cmp"
	"errors"
	"io/fs"
	"math/big"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/mailbox"
)

// These read the values of flags, in the spellings that other tools have taught.

func parsePositive(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		return 0, errors.New("want a whole number from 1 up")
	}
	return n, nil
}

func parseJobs(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 {
		return 0, errors.New("want a whole number from 1 up, or 0 for one for each CPU")
	}
	return cmp.Or(n, runtime.NumCPU()), nil
}

func parseExitCode(text string) (*exitCode, error) {
	n, err := strconv.ParseUint(text, 10, 8)
	if err != nil {
		return nil, errors.New("want an exit code from 0 to 255")
	}
	return new(exitCode(n)), nil
}

func parseCapacity(text string) (int, error) {
	if strings.EqualFold(text, "unbounded") || strings.EqualFold(text, "unlimited") {
		return mailbox.Unbounded, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 0 {
		return 0, errors.New(`want a whole number from 0 up, or "unbounded"`)
	}
	return n, nil
}

const decimal = `(\d+\.?\d*|\.\d+)`

// scale multiplies a decimal number by a unit, exactly, and drops the fraction.
func scale(number string, unit int64) *big.Int {
	n, _ := new(big.Rat).SetString(number)
	n.Mul(n, big.NewRat(unit, 1))
	return new(big.Int).Quo(n.Num(), n.Denom())
}

// The patterns are compiled on use, since most runs of the command need none.

func parseSize(text string) (int64, error) {
	parts := regexp.MustCompile(`^\+?` + decimal + ` ?(?:([KMGT])I?)?B?$`).FindStringSubmatch(strings.ToUpper(text))
	if parts != nil && (parts[2] != "" || !strings.Contains(parts[1], ".")) {
		power := strings.Index(" KMGT", parts[2])
		if n := scale(parts[1], 1<<(10*power)); n.IsInt64() && n.Sign() > 0 {
			return n.Int64(), nil
		}
	}
	return 0, errors.New("want a number of bytes from 1 up, such as 4096, 64K, 16M or 1.5G")
}

func timeUnit(name string) time.Duration {
	switch name {
	case "ms", "msec":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	case "w", "week", "weeks":
		return 7 * 24 * time.Hour
	}
	d, _ := time.ParseDuration("1" + name)
	return d
}

// parseDuration takes Go's times, a bare number of seconds as sleep and flock do,
// and units that are spelt out, as in "1d 12h" or "5min".
func parseDuration(text string) (time.Duration, error) {
	if _, err := strconv.ParseFloat(text, 64); err == nil {
		text += "s"
	}
	if d, err := time.ParseDuration(text); err == nil && d >= 0 {
		return d, nil
	}
	term, total := regexp.MustCompile(`^`+decimal+` ?(\pL+) ?`), new(big.Int)
	for rest := strings.ToLower(text); ; {
		parts := term.FindStringSubmatch(rest)
		if parts == nil || timeUnit(parts[2]) == 0 || !total.Add(total, scale(parts[1], int64(timeUnit(parts[2])))).IsInt64() {
			return 0, errors.New("want a time from 0 up, such as 5, 1.5s, 200ms, 2min or 1d")
		}
		if rest = rest[len(parts[0]):]; rest == "" {
			return time.Duration(total.Int64()), nil
		}
	}
}

// parsePerm takes an octal mode, or changes to the default as chmod writes them.
func parsePerm(text string) (fs.FileMode, error) {
	if n, err := strconv.ParseUint(text, 8, 32); err == nil {
		return fs.FileMode(n), names.CheckPerm(fs.FileMode(n))
	}
	clause, action := regexp.MustCompile(`^([ugoa]*)((?:[-+=](?:[ugo]|[rwxX]*))+)$`), regexp.MustCompile(`[-+=][^-+=]*`)
	mode := names.Private
	for text := range strings.SplitSeq(text, ",") {
		parts := clause.FindStringSubmatch(text)
		if parts == nil {
			return 0, errors.New("want a mode such as 660 or g+rw")
		}
		who := modeBits(cmp.Or(parts[1], "a"))
		for _, change := range action.FindAllString(parts[2], -1) {
			bits := modeBits(change[1:])
			if strings.ContainsAny(change, "ugo") { // as in g=u
				bits = (mode & bits) / (bits & 0o111) * 0o111
			}
			if change[0] == '=' {
				mode &^= who
			}
			if mode |= who & bits; change[0] == '-' {
				mode &^= who & bits
			}
		}
	}
	return mode, names.CheckPerm(mode)
}

// modeBits returns the bits of a mode that chmod's letters stand for.
func modeBits(letters string) (bits fs.FileMode) {
	for _, letter := range letters {
		bits |= map[rune]fs.FileMode{'u': 0o700, 'g': 0o070, 'o': 0o007, 'a': 0o777, 'r': 0o444, 'w': 0o222, 'x': 0o111}[letter]
	}
	return bits
}
