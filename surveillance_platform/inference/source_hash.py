from surveillance_platform.hashes import code_hash


def inference_hash() -> str:
    return code_hash("inference")[:16]
