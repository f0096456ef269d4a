#include "textflag.h"

TEXT ·Prefetch(SB), NOSPLIT, $0-32
	MOVQ p_base+0(FP), AX
	ADDQ offset+24(FP), AX
	PREFETCHT0 (AX)
	PREFETCHT0 64(AX)
	RET

// The assembler has no name for PREFETCHW.
TEXT ·PrefetchToWrite(SB), NOSPLIT, $0-32
	MOVQ p_base+0(FP), AX
	ADDQ offset+24(FP), AX
	BYTE $0x0f; BYTE $0x0d; BYTE $0x08
	BYTE $0x0f; BYTE $0x0d; BYTE $0x48; BYTE $0x40
	RET
