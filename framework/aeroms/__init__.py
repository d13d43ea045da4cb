"""aeroms"""
